//go:build linux || darwin || freebsd || windows

package socket

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// endpoint is one of the system's sockets, or a capture device. None blocks.
type endpoint struct {
	fd    handle
	local netip.AddrPort
	// read makes one read, and delivers what it gave. It is nil for an endpoint that is not read.
	read func(e *endpoint, deliver func(*Incoming)) error
	// ttl is the IPv4 TTL or the hop limit that was last set.
	ttl      int
	lastSend time.Time
}

// portableSocket is the layer of macOS, FreeBSD and Windows. Probes leave one at a
// time, and errors are read whole from an ICMP socket, which sees every program's.
type portableSocket struct {
	Config
	// ports has the socket that keeps each port from other programs: one that is bound
	// and does not listen for TCP, the sender for UDP, and nil for ICMP.
	ports map[netip.AddrPort]*endpoint
	// senders has one for each UDP port, or else for each address, under port 0.
	senders map[netip.AddrPort]*endpoint
	oneTTL  map[ttlKey]*endpoint
	// listeners are the ICMP sockets, by the address that they are bound to.
	listeners map[netip.Addr]*endpoint
	// captures read the answers to TCP probes.
	captures []*endpoint
	// watched are the endpoints that Receive reads.
	watched []*endpoint
	poller  poller
	zones   zones
	buffer  []byte
	// backlog holds what was read outside Receive.
	backlog   []Incoming
	incoming  Incoming
	lastSweep time.Time
	// deaf is why a socket can no longer be read. Sends then fail, so that silence
	// is not taken for loss, and so that a long run opens its sockets anew.
	deaf error
}

func openPortable(c Config) (Socket, error) {
	if why := thisSystem.lacks(&c); why != "" {
		return nil, &refusal{why, errors.ErrUnsupported}
	}
	if c.Interface != "" {
		if _, err := net.InterfaceByName(c.Interface); err != nil {
			return nil, fmt.Errorf("interface %q: this host has no such device", c.Interface)
		}
	}
	s := &portableSocket{
		Config: c, zones: zones{}, buffer: make([]byte, 1<<16),
		ports: map[netip.AddrPort]*endpoint{}, senders: map[netip.AddrPort]*endpoint{},
		oneTTL: map[ttlKey]*endpoint{}, listeners: map[netip.Addr]*endpoint{},
	}
	s.poller.start()
	return s, nil
}

func (s *portableSocket) Now() time.Time { return now() }

func (s *portableSocket) Overflows() (n int) {
	for _, e := range s.watched {
		n += overflows(e.fd)
	}
	return n
}

func (s *portableSocket) Close() {
	for local := range s.ports {
		s.Release(local)
	}
	for local := range s.senders {
		s.closeSenders(local)
	}
	for _, e := range s.listeners {
		s.close(e)
	}
	for _, e := range s.captures {
		s.close(e)
	}
	s.poller.stop()
}

func (s *portableSocket) close(e *endpoint) {
	s.unwatch(e)
	closeHandle(e.fd)
}

// open returns a socket that is routed as the probes are.
func (s *portableSocket) open(f icmpext.Family, typ, protocol int) (*endpoint, error) {
	domain := syscall.AF_INET
	if f == icmpext.IPv6 {
		domain = syscall.AF_INET6
	}
	fd, err := newSocket(domain, typ, protocol)
	switch {
	case errors.Is(err, errNoFamily):
		return nil, &TargetError{Cause: fmt.Errorf("open a socket: %w", err)}
	case isDenied(err) && typ == syscall.SOCK_RAW:
		return nil, thisSystem.denied(&s.Config)
	case err != nil:
		return nil, fmt.Errorf("open a socket: %w", err)
	}
	if err := s.route(fd, f); err != nil {
		closeHandle(fd)
		return nil, err
	}
	return &endpoint{fd: fd}, nil
}

// openICMP prefers a raw socket. XNU's plain one takes no IPv6 option from root
// (icmp6_dgram_ctloutput), and sends no PROBE (icmp_dgram_send, icmp6_dgram_send).
func (s *portableSocket) openICMP(f icmpext.Family) (*endpoint, error) {
	e, err := s.open(f, syscall.SOCK_RAW, int(f.ICMP()))
	if errors.Is(err, os.ErrPermission) && thisSystem.plainICMP && !s.ExtendedEcho {
		return s.open(f, syscall.SOCK_DGRAM, int(f.ICMP()))
	}
	return e, err
}

// bind closes the endpoint if it fails.
func (s *portableSocket) bind(e *endpoint, local netip.AddrPort) (err error) {
	if e.local, err = s.zones.bind(e.fd, s.scoped(local)); err != nil {
		s.close(e)
	}
	e.local = netip.AddrPortFrom(local.Addr(), e.local.Port())
	return err
}

// scoped gives a link-local address that has no zone the interface of the probes.
func (s *portableSocket) scoped(a netip.AddrPort) netip.AddrPort {
	if a.Addr().IsLinkLocalUnicast() && a.Addr().Zone() == "" {
		return netip.AddrPortFrom(a.Addr().WithZone(s.Interface), a.Port())
	}
	return a
}

// watch makes Receive read an endpoint.
func (s *portableSocket) watch(e *endpoint, read func(*endpoint, func(*Incoming)) error) {
	e.read, s.watched = read, append(s.watched, e)
}

func (s *portableSocket) unwatch(e *endpoint) {
	if e.read != nil {
		e.read, s.watched = nil, slices.DeleteFunc(s.watched, func(other *endpoint) bool { return other == e })
	}
}

// SourceFor also starts to listen at the address that it returns.
func (s *portableSocket) SourceFor(target netip.AddrPort) (netip.Addr, error) {
	source, err := s.routedSource(target)
	if err == nil && thisSystem.listensByAddress {
		err = s.listenAt(source)
	}
	return source, err
}

func (s *portableSocket) routedSource(target netip.AddrPort) (netip.Addr, error) {
	e, err := s.open(icmpext.FamilyOf(target.Addr()), syscall.SOCK_DGRAM, syscall.IPPROTO_UDP)
	if err != nil {
		return netip.Addr{}, err
	}
	defer s.close(e)
	allowBroadcast(e.fd)
	const anyPort = 9 // a socket cannot be connected to port 0
	return s.zones.sourceFor(e.fd, s.scoped(netip.AddrPortFrom(target.Addr(), cmp.Or(target.Port(), anyPort))))
}

// listenFor makes sure that the ICMP messages about probes from an address are read.
func (s *portableSocket) listenFor(local netip.Addr) (err error) {
	switch {
	case !thisSystem.listensByAddress && local.Is4():
		return s.listenAt(netip.IPv4Unspecified())
	case !thisSystem.listensByAddress:
		return s.listenAt(netip.IPv6Unspecified())
	case !local.IsUnspecified():
		return s.listenAt(local)
	case s.OnlyTarget.IsValid(): // with many targets, the source for each has been asked for
		_, err = s.SourceFor(netip.AddrPortFrom(s.OnlyTarget, 0))
	}
	return err
}

func (s *portableSocket) listenAt(address netip.Addr) error {
	if s.listeners[address] != nil {
		return nil
	}
	f := icmpext.FamilyOf(address)
	e, err := s.openICMP(f)
	if err != nil {
		return err
	}
	if err := s.bind(e, netip.AddrPortFrom(address, 0)); err != nil {
		return err
	}
	enlarge(e.fd, receiveBuffer, largeBuffer)
	if err := prepareListener(e.fd, f); err != nil {
		s.close(e)
		return fmt.Errorf("set socket options: %w", err)
	}
	s.listeners[address] = e
	s.watch(e, s.readICMP)
	return nil
}

// enlarge makes a buffer as large as is allowed. The BSDs refuse a size beyond their limit.
func enlarge(fd handle, buffer, size int) {
	for size >= 1<<16 && syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, buffer, size) != nil {
		size /= 2
	}
}

func (s *portableSocket) Bind(local netip.AddrPort) (netip.AddrPort, error) {
	if err := s.listenFor(local.Addr()); err != nil {
		return local, err
	}
	sender := s.senders[s.senderKey(local)]
	if sender == nil || s.Protocol == UDP {
		var err error
		if sender, err = s.openSender(s.senderKey(local), false); err != nil {
			return local, err
		}
		s.senders[s.senderKey(sender.local)] = sender
	}
	switch s.Protocol {
	case UDP:
		s.ports[sender.local] = sender
		return sender.local, nil
	case ICMP:
		local = withIdentifier(local, s.ports)
		s.ports[local] = nil
		return local, nil
	}
	if err := s.captureTCP(); err != nil {
		return local, err
	}
	holder, err := s.open(icmpext.FamilyOf(local.Addr()), syscall.SOCK_STREAM, syscall.IPPROTO_TCP)
	if err != nil {
		return local, err
	}
	if err := s.bind(holder, local); err != nil {
		return local, err
	}
	s.ports[holder.local] = holder
	return holder.local, nil
}

func (s *portableSocket) Release(local netip.AddrPort) {
	if holder := s.ports[local]; holder != nil && s.Protocol == UDP {
		s.closeSenders(local)
	} else if holder != nil {
		s.close(holder)
	}
	delete(s.ports, local)
}
