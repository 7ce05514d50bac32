package socket

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

// family names the socket options of one version of IP.
type family struct {
	icmpext.Family
	domain, level, ttl, class, recvErr, rfc4884, discovery int
}

var (
	ipv4 = &family{icmpext.IPv4, unix.AF_INET, unix.SOL_IP, unix.IP_TTL, unix.IP_TOS, unix.IP_RECVERR, unix.IP_RECVERR_RFC4884, unix.IP_MTU_DISCOVER}
	ipv6 = &family{icmpext.IPv6, unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_HOPLIMIT, unix.IPV6_TCLASS, unix.IPV6_RECVERR, unix.IPV6_RECVERR_RFC4884, unix.IPV6_MTU_DISCOVER}
)

func optionsOf(f icmpext.Family) *family {
	if f == icmpext.IPv4 {
		return ipv4
	}
	return ipv6
}

func familyOf(a netip.Addr) *family { return optionsOf(icmpext.FamilyOf(a)) }

// descriptor is one of the kernel's sockets. None that sends is connected: a
// connected socket gives its packets a random hash, which routers across a veth
// use in place of the flow's.
type descriptor struct {
	fd     int
	family *family
	local  netip.AddrPort
	raw    bool
	// listens marks the raw ICMP socket from which errors are read whole.
	listens bool
	// watched is set if Receive reads it.
	watched bool
	// linkMTU is from the latest packet that was too big to leave.
	linkMTU int
}

// port is what Bind took.
type port struct {
	sender *descriptor
	// holder keeps a TCP port from other programs. It is bound and does not
	// listen, so the kernel resets the connections that probes open.
	holder *descriptor
}

// linuxSocket reads errors from a raw ICMP socket where the process may have
// one, and otherwise from the error queue of the socket that sent the probe. The
// queue withholds the quoted headers, which show what a NAT or a policer did.
type linuxSocket struct {
	Config
	epoll int
	byFD  map[int32]*descriptor
	ports map[netip.AddrPort]port
	// rawSenders carry the packets of every port of one address.
	rawSenders map[netip.Addr]*descriptor
	// listeners has nil for a family in which none could be opened.
	listeners map[*family]*descriptor
	// routeAskers are connected to a target, to learn the source for it.
	routeAskers map[*family]*descriptor
	zones       zones
	batch       batch
	// backlog holds the errors that were read in looking for a local one.
	backlog []Incoming
}

func openSystem(c Config) (Socket, error) {
	if portableIsSelected() {
		return openPortable(c)
	}
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	return &linuxSocket{
		Config: c, epoll: epoll, batch: newBatch(c),
		byFD: map[int32]*descriptor{}, ports: map[netip.AddrPort]port{}, rawSenders: map[netip.Addr]*descriptor{},
		listeners: map[*family]*descriptor{}, routeAskers: map[*family]*descriptor{}, zones: zones{},
	}, nil
}

func (s *linuxSocket) Now() time.Time { return time.Now() }

func (s *linuxSocket) Close() {
	for _, d := range s.byFD {
		s.close(d)
	}
	_ = unix.Close(s.epoll)
}

func (s *linuxSocket) close(d *descriptor) {
	if d != nil {
		delete(s.byFD, int32(d.fd))
		// A child that is between fork and exec would keep it among epoll's.
		_ = unix.EpollCtl(s.epoll, unix.EPOLL_CTL_DEL, d.fd, nil)
		_ = unix.Close(d.fd)
	}
}

// open returns a socket that is routed as the probes are.
func (s *linuxSocket) open(f *family, typ, protocol int) (*descriptor, error) {
	fd, err := unix.Socket(f.domain, typ|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, &TargetError{Cause: fmt.Errorf("open a socket: %w", err)}
	} else if err != nil {
		return nil, fmt.Errorf("open a socket: %w", err)
	}
	if err := s.steer(fd, f); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	d := &descriptor{fd: fd, family: f, raw: typ == unix.SOCK_RAW}
	s.byFD[int32(fd)] = d
	return d, nil
}

// steer sets what a route may depend on.
func (c *Config) steer(fd int, f *family) error {
	if c.Interface != "" {
		if err := unix.BindToDevice(fd, c.Interface); err != nil {
			return fmt.Errorf("interface %q: %w", c.Interface, err)
		}
	}
	if c.Mark != 0 {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(c.Mark)); err != nil {
			return fmt.Errorf("a firewall mark needs root or CAP_NET_ADMIN: %w", err)
		}
	}
	if err := unix.SetsockoptInt(fd, f.level, f.class, int(c.TrafficClass)); err != nil {
		return fmt.Errorf("set the traffic class: %w", err)
	}
	return nil
}

func (s *linuxSocket) Bind(local netip.AddrPort) (netip.AddrPort, error) {
	sender, err := s.sender(local)
	if err != nil {
		return local, err
	}
	taken := port{sender: sender}
	switch {
	case !sender.raw:
		local = sender.local
	case s.Protocol == TCP:
		if taken.holder, err = s.open(sender.family, unix.SOCK_STREAM, unix.IPPROTO_TCP); err != nil {
			return local, err
		}
		if local, err = s.zones.bind(taken.holder.fd, local); err != nil {
			s.close(taken.holder)
			return local, err
		}
	default:
		local = withIdentifier(local, s.ports)
	}
	s.ports[local] = taken
	if listener := s.listeners[sender.family]; listener != nil && s.OnlyTarget.IsValid() && len(s.ports) == 1 {
		err = s.filterErrors(listener, local.Port())
	}
	return local, err
}

func (s *linuxSocket) Release(local netip.AddrPort) {
	taken := s.ports[local]
	if taken.sender != nil && !taken.sender.raw {
		s.close(taken.sender)
	}
	s.close(taken.holder)
	delete(s.ports, local)
}

// sender returns a socket that is ready to send from an address and port.
func (s *linuxSocket) sender(local netip.AddrPort) (*descriptor, error) {
	if d := s.rawSenders[local.Addr()]; d != nil {
		return d, nil
	}
	d, err := s.openSender(familyOf(local.Addr()))
	if err != nil {
		return nil, err
	}
	if d.raw {
		local = netip.AddrPortFrom(local.Addr(), 0)
	}
	if d.local, err = s.zones.bind(d.fd, local); err == nil {
		err = s.configure(d)
	}
	if err != nil {
		s.close(d)
		return nil, err
	}
	if d.raw {
		s.rawSenders[local.Addr()] = d
	}
	return d, nil
}

func (s *linuxSocket) openSender(f *family) (d *descriptor, err error) {
	if s.Protocol == UDP {
		return s.open(f, unix.SOCK_DGRAM, unix.IPPROTO_UDP)
	}
	types, protocol, need := []int{unix.SOCK_RAW}, unix.IPPROTO_TCP, "root or CAP_NET_RAW"
	if s.Protocol == ICMP {
		types, protocol, need = []int{unix.SOCK_DGRAM, unix.SOCK_RAW}, int(f.ICMP()), "root, CAP_NET_RAW or a group within net.ipv4.ping_group_range"
	}
	if s.ExtendedEcho { // Linux gives a ping socket no ICMPv6 errors about PROBE
		types = []int{unix.SOCK_RAW, unix.SOCK_DGRAM}
	}
	for _, typ := range types {
		if d, err = s.open(f, typ, protocol); err == nil {
			return d, nil
		}
	}
	switch {
	case !errors.Is(err, os.ErrPermission):
		return nil, err
	case s.ExtendedEcho:
		return nil, fmt.Errorf(`cannot open a ping socket (%w): allow them with `+
			`sudo sysctl net.ipv4.ping_group_range="0 2147483647", or run as root or with cap_net_raw`, os.ErrPermission)
	}
	return nil, fmt.Errorf("%s probes need %s (udp probes do not): %w", s.Protocol, need, os.ErrPermission)
}

func (s *linuxSocket) configure(d *descriptor) error {
	f := d.family
	err := setFragmenting(d.fd, f.Family, s.DontFragment)
	// A socket that is not told of errors can send whole batches.
	if s.listener(f) == nil || s.OnlyTarget.IsValid() {
		err = cmp.Or(err, unix.SetsockoptInt(d.fd, f.level, f.recvErr, 1))
		// Before Linux 5.9 this fails, and only lenient parsing finds extensions.
		_ = unix.SetsockoptInt(d.fd, f.level, f.rfc4884, 1)
	}
	if s.VaryFlowLabel && f == ipv6 {
		_ = unix.SetsockoptInt(d.fd, unix.SOL_IPV6, unix.IPV6_AUTOFLOWLABEL, 1)
	}
	if d.raw {
		err = cmp.Or(err, s.filterAnswers(d))
	}
	if err = cmp.Or(err, s.watch(d)); err != nil {
		return fmt.Errorf("set socket options: %w", err)
	}
	return nil
}

// listener returns that of a family, or nil if the process may have none.
func (s *linuxSocket) listener(f *family) *descriptor {
	if d, tried := s.listeners[f]; tried {
		return d
	}
	d, err := s.open(f, unix.SOCK_RAW, int(f.ICMP()))
	if err == nil {
		d.listens = true
		err = s.watch(d)
	}
	if err == nil && f == ipv6 {
		err = unix.SetsockoptInt(d.fd, unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1)
	}
	if err != nil {
		s.close(d)
		d = nil
	}
	s.listeners[f] = d
	return d
}

// watch makes Receive read a socket.
func (s *linuxSocket) watch(d *descriptor) error {
	d.watched = true
	if d.raw || !s.OnlyTarget.IsValid() {
		for _, buffer := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
			if unix.SetsockoptInt(d.fd, unix.SOL_SOCKET, buffer[0], largeBuffer) != nil {
				_ = unix.SetsockoptInt(d.fd, unix.SOL_SOCKET, buffer[1], largeBuffer) // as much as is allowed
			}
		}
	}
	return cmp.Or(unix.SetsockoptInt(d.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		unix.EpollCtl(s.epoll, unix.EPOLL_CTL_ADD, d.fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(d.fd)}))
}
