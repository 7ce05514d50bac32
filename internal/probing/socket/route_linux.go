package socket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"unsafe"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

func (s *linuxSocket) SourceFor(target netip.AddrPort) (_ netip.Addr, err error) {
	f := familyOf(target.Addr())
	d := s.routeAskers[f]
	if d == nil {
		if d, err = s.open(f, unix.SOCK_DGRAM, unix.IPPROTO_UDP); err != nil {
			return netip.Addr{}, err
		}
		// A broadcast address is refused when something is sent to it, with a clearer error.
		_ = unix.SetsockoptInt(d.fd, unix.SOL_SOCKET, unix.SO_BROADCAST, 1)
		s.routeAskers[f] = d
	}
	to, err := s.zones.sockaddr(target)
	if err != nil {
		return netip.Addr{}, err
	}
	defer s.disconnect(d)
	if err := unix.Connect(d.fd, to); err != nil {
		return netip.Addr{}, &TargetError{Cause: fmt.Errorf("send to %s: %w", target.Addr(), err), NoRoute: true}
	}
	local, err := unix.Getsockname(d.fd)
	return s.zones.addrPort(local).Addr(), os.NewSyscallError("getsockname", err)
}

// disconnect makes a socket forget the source that it chose. That also unbinds it
// from its interface, so one that has an interface is not used again.
func (s *linuxSocket) disconnect(d *descriptor) {
	var unspecified unix.RawSockaddr
	_, _, errno := unix.RawSyscall(unix.SYS_CONNECT, uintptr(d.fd), uintptr(unsafe.Pointer(&unspecified)), unsafe.Sizeof(unspecified))
	if errno != 0 || s.Interface != "" {
		delete(s.routeAskers, d.family)
		s.close(d)
	}
}

func (s *linuxSocket) HasOneWay(source netip.Addr, target netip.AddrPort) bool {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return false
	}
	defer conn.Close()
	query, err := s.routeQuery(source, target)
	if err != nil {
		return false
	}
	route, err := ask(conn, unix.RTM_GETROUTE, 0, query)
	if err != nil || route[unix.RTA_MULTIPATH] || !route[unix.RTA_OIF] {
		return false
	}
	// Flows differ in their source port and flow label, which a rule may look at.
	const flowLabel = 26 // FRA_FLOWLABEL
	rules, err := ask(conn, unix.RTM_GETRULE, netlink.Dump, []byte{query[0], unix.SizeofRtMsg - 1: 0})
	return err == nil && !rules[unix.FRA_SPORT_RANGE] && !rules[flowLabel]
}

// routeQuery asks for the route that the probes match, with all its next hops.
func (s *linuxSocket) routeQuery(source netip.Addr, target netip.AddrPort) ([]byte, error) {
	f, bits := familyOf(target.Addr()), byte(target.Addr().BitLen())
	header := binary.NativeEndian.AppendUint32([]byte{byte(f.domain), bits, 0, s.TrafficClass &^ 3, 7: 0}, unix.RTM_F_FIB_MATCH)
	attributes := netlink.NewAttributeEncoder()
	attributes.Bytes(unix.RTA_DST, target.Addr().AsSlice())
	attributes.Uint32(unix.RTA_MARK, s.Mark)
	attributes.Uint8(unix.RTA_IP_PROTO, s.Protocol.Number(f.Family))
	attributes.Bytes(unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, target.Port()))
	if source.IsValid() && !source.IsUnspecified() {
		header[2] = bits
		attributes.Bytes(unix.RTA_SRC, source.AsSlice())
	}
	name := s.Interface
	if name == "" {
		name = target.Addr().Zone()
	}
	index, indexErr := s.zones.index(name)
	attributes.Uint32(unix.RTA_OIF, index)
	encoded, err := attributes.Encode()
	return append(header, encoded...), errors.Join(indexErr, err)
}

// ask returns the types of attribute in the answers. A route and a rule have headers of one size.
func ask(conn *netlink.Conn, typ netlink.HeaderType, flags netlink.HeaderFlags, data []byte) (map[uint16]bool, error) {
	answers, err := conn.Execute(netlink.Message{Header: netlink.Header{Type: typ, Flags: netlink.Request | flags}, Data: data})
	present := map[uint16]bool{}
	for _, answer := range answers {
		attributes, parseErr := netlink.UnmarshalAttributes(answer.Data[min(len(answer.Data), unix.SizeofRtMsg):])
		err = errors.Join(err, parseErr)
		for _, a := range attributes {
			present[a.Type] = true
		}
	}
	return present, err
}
