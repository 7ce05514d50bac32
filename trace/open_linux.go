package trace

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

// ipOptions names the socket options of one family.
type ipOptions struct{ domain, level, ttl, class, recvErr, rfc4884, discovery int }

var (
	ipv4Options = ipOptions{unix.AF_INET, unix.SOL_IP, unix.IP_TTL, unix.IP_TOS, unix.IP_RECVERR, unix.IP_RECVERR_RFC4884, unix.IP_MTU_DISCOVER}
	ipv6Options = ipOptions{unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_UNICAST_HOPS, unix.IPV6_TCLASS, unix.IPV6_RECVERR, unix.IPV6_RECVERR_RFC4884, unix.IPV6_MTU_DISCOVER}
)

func openNetwork(target netip.Addr, o Options) (network, error) {
	s := &socket{ip: ipv6Options, flow: flow{
		protocol: o.Protocol, target: netip.AddrPortFrom(target, o.Port), key: o.TokenKey, wire: o.Wire,
		trafficClass: o.TrafficClass, packetLen: o.PacketLen,
	}}
	if target.Is4() {
		s.ip = ipv4Options
	}
	_, _ = rand.Read(s.flow.nonce[:]) // never fails
	s.flow.nonce[0] |= 1              // so that it cannot pass for padding
	if err := s.open(o); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// open makes the socket. It is never connected: a connected socket gives its
// packets a random hash, which routers across a veth use in place of the flow's.
func (s *socket) open(o Options) (err error) {
	if s.fd, err = s.probeSocket(o); err != nil {
		return err
	}
	if err := s.bind(o); err != nil {
		return err
	}
	to := s.flow.target
	if s.raw {
		to = netip.AddrPortFrom(to.Addr(), 0) // a raw socket reads the port as a protocol
	}
	if s.to, err = sockaddr(to); err != nil {
		return err
	}
	discovery := unix.IP_PMTUDISC_DONT // the same numbers in both families
	if o.DontFragment {
		discovery = unix.IP_PMTUDISC_PROBE // which ignores a cached path MTU
	}
	s.fitLink = o.DiscoverMTU
	if err := errors.Join(
		unix.SetsockoptInt(s.fd, s.ip.level, s.ip.discovery, discovery),
		unix.SetsockoptInt(s.fd, s.ip.level, s.ip.recvErr, 1),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
	); err != nil {
		return fmt.Errorf("set socket options: %w", err)
	}
	if o.Multipath && s.ip == ipv6Options {
		// The label is then a hash of the ports, and so varies with them.
		_ = unix.SetsockoptInt(s.fd, unix.SOL_IPV6, unix.IPV6_AUTOFLOWLABEL, 1)
	}
	// Before Linux 5.9 this fails, and only lenient parsing finds extensions.
	_ = unix.SetsockoptInt(s.fd, s.ip.level, s.ip.rfc4884, 1)
	return nil
}

func (s *socket) probeSocket(o Options) (fd int, err error) {
	need := "root or CAP_NET_RAW"
	switch o.Protocol {
	case ICMP:
		need = "root, CAP_NET_RAW or a group within net.ipv4.ping_group_range"
		protocol := int(s.flow.family().ICMP())
		if fd, err = s.newSocket(unix.SOCK_DGRAM, protocol, o); err != nil {
			s.raw = true
			fd, err = s.newSocket(unix.SOCK_RAW, protocol, o)
		}
	case TCP:
		s.raw = true
		fd, err = s.newSocket(unix.SOCK_RAW, unix.IPPROTO_TCP, o)
	default:
		return s.newSocket(unix.SOCK_DGRAM, unix.IPPROTO_UDP, o)
	}
	if errors.Is(err, os.ErrPermission) {
		err = fmt.Errorf("%s probes need %s (udp probes do not): %w", o.Protocol, need, os.ErrPermission)
	}
	return fd, err
}

// newSocket returns a socket that is routed as the probes are, and that is
// closed with s.
func (s *socket) newSocket(typ, protocol int, o Options) (int, error) {
	fd, err := unix.Socket(s.ip.domain, typ|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return 0, fmt.Errorf("open a socket: %w", err)
	}
	s.owned = append(s.owned, fd)
	if o.Interface != "" {
		if err := unix.BindToDevice(fd, o.Interface); err != nil {
			return 0, fmt.Errorf("interface %q: %w", o.Interface, err)
		}
	}
	if o.Mark != 0 {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(o.Mark)); err != nil {
			return 0, fmt.Errorf("a firewall mark needs root or CAP_NET_ADMIN: %w", err)
		}
	}
	if err := unix.SetsockoptInt(fd, s.ip.level, s.ip.class, int(o.TrafficClass)); err != nil {
		return 0, fmt.Errorf("set the traffic class: %w", err)
	}
	return fd, nil
}

// bind settles the flow's source address and port.
func (s *socket) bind(o Options) (err error) {
	source := o.Source
	switch {
	case source.IsValid():
	case o.Protocol == TCP || o.TokenKey != nil: // a checksum or a token covers the source
		if source, err = s.routedSource(o); err != nil {
			return err
		}
	case s.flow.target.Addr().Is4():
		source = netip.IPv4Unspecified()
	default:
		source = netip.IPv6Unspecified()
	}
	if !s.raw {
		s.flow.source, err = bindPort(s.fd, source, o)
		return err
	}
	if _, err := bindTo(s.fd, netip.AddrPortFrom(source, 0)); err != nil {
		return err
	}
	if o.Protocol == ICMP {
		s.flow.source = netip.AddrPortFrom(source, cmp.Or(o.SourcePort, be.Uint16(s.flow.nonce[:])))
		return nil
	}
	// A socket that is bound and does not listen keeps the port from other
	// programs, and lets the kernel reset the connections that probes open.
	holder, err := s.newSocket(unix.SOCK_STREAM, unix.IPPROTO_TCP, o)
	if err != nil {
		return err
	}
	s.flow.source, err = bindPort(holder, source, o)
	return err
}

// routedSource asks the kernel which address it would send from.
func (s *socket) routedSource(o Options) (netip.Addr, error) {
	fd, err := s.newSocket(unix.SOCK_DGRAM, unix.IPPROTO_UDP, o)
	if err != nil {
		return netip.Addr{}, err
	}
	to, err := sockaddr(s.flow.target)
	if err != nil {
		return netip.Addr{}, err
	}
	if err := unix.Connect(fd, to); err != nil {
		return netip.Addr{}, fmt.Errorf("send to %s: %w", s.flow.target.Addr(), err)
	}
	local, err := unix.Getsockname(fd)
	return addrPort(local).Addr(), os.NewSyscallError("getsockname", err)
}

// bindPort takes the source port asked for, or another if that is in use.
func bindPort(fd int, source netip.Addr, o Options) (netip.AddrPort, error) {
	bound, err := bindTo(fd, netip.AddrPortFrom(source, o.SourcePort))
	if o.SourcePort == 0 || !errors.Is(err, unix.EADDRINUSE) {
		return bound, err
	}
	if bound, err = bindTo(fd, netip.AddrPortFrom(source, 0)); err == nil && o.OnPortInUse != nil {
		o.OnPortInUse(bound.Port())
	}
	return bound, err
}

func bindTo(fd int, a netip.AddrPort) (netip.AddrPort, error) {
	sa, err := sockaddr(a)
	if err != nil {
		return a, err
	}
	if err := unix.Bind(fd, sa); err != nil {
		return a, fmt.Errorf("send from %s: %w", a, err)
	}
	sa, err = unix.Getsockname(fd)
	return addrPort(sa), os.NewSyscallError("getsockname", err)
}

// oneWayOut reports whether this host's own route to target has a single path.
func oneWayOut(target netip.Addr) bool {
	routes, err := netstate.OpenRoutes()
	if err != nil {
		return false
	}
	defer routes.Close()
	route, err := routes.Match(&netstate.Query{Packet: icmpext.Packet{Destination: target}})
	return err == nil && len(route.Paths) == 1
}
