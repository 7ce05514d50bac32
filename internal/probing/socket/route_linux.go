package socket

import (
	"encoding/binary"
	"errors"
	"net/netip"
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
		allowBroadcast(d.fd)
		s.routeAskers[f] = d
	}
	defer s.disconnect(d)
	return s.zones.sourceFor(d.fd, target)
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
	return s.hasOneWay(s.zones, source, target)
}

func (c *Config) hasOneWay(z zones, source netip.Addr, target netip.AddrPort) bool {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return false
	}
	defer conn.Close()
	query, err := c.routeQuery(z, source, target)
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
func (c *Config) routeQuery(z zones, source netip.Addr, target netip.AddrPort) ([]byte, error) {
	f, bits := familyOf(target.Addr()), byte(target.Addr().BitLen())
	header := binary.NativeEndian.AppendUint32([]byte{byte(f.domain), bits, 0, c.TrafficClass &^ 3, 7: 0}, unix.RTM_F_FIB_MATCH)
	attributes := netlink.NewAttributeEncoder()
	attributes.Bytes(unix.RTA_DST, target.Addr().AsSlice())
	attributes.Uint32(unix.RTA_MARK, c.Mark)
	attributes.Uint8(unix.RTA_IP_PROTO, c.Protocol.Number(f.Family))
	attributes.Bytes(unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, target.Port()))
	if source.IsValid() && !source.IsUnspecified() {
		header[2] = bits
		attributes.Bytes(unix.RTA_SRC, source.AsSlice())
	}
	name := c.Interface
	if name == "" {
		name = target.Addr().Zone()
	}
	index, indexErr := z.index(name)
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
