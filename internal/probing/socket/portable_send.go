//go:build linux || darwin || freebsd || windows

package socket

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

const (
	// The sockets of one TTL are this many at most, and are closed once they are this idle.
	maxOneTTL  = 512
	oneTTLIdle = 3 * time.Second
	// sendBuffer also bounds a datagram's size on the BSDs.
	sendBuffer = 256 << 10
)

// ttlKey names a socket that sends with one TTL only.
type ttlKey struct {
	local netip.AddrPort
	ttl   int
}

func (s *portableSocket) senderKey(local netip.AddrPort) netip.AddrPort {
	if s.Protocol == UDP {
		return local
	}
	return netip.AddrPortFrom(local.Addr(), 0)
}

// openSender returns a socket that is ready to send. joins says that the port is ours already.
func (s *portableSocket) openSender(local netip.AddrPort, joins bool) (e *endpoint, err error) {
	f := icmpext.FamilyOf(local.Addr())
	switch s.Protocol {
	case UDP:
		e, err = s.open(f, syscall.SOCK_DGRAM, syscall.IPPROTO_UDP)
	case ICMP:
		e, err = s.openICMP(f)
	default:
		e, err = s.open(f, syscall.SOCK_RAW, syscall.IPPROTO_TCP)
	}
	if err != nil {
		return nil, err
	}
	enlarge(e.fd, syscall.SO_SNDBUF, sendBuffer)
	optionErr := setFragmenting(e.fd, f, s.DontFragment)
	if joins {
		optionErr = cmp.Or(optionErr, sharePort(e.fd))
	}
	if err := s.bind(e, local); err != nil {
		return nil, err
	}
	if s.Protocol == UDP {
		if !s.OnlyTarget.IsValid() {
			enlarge(e.fd, receiveBuffer, largeBuffer)
		}
		s.watch(e, s.readDatagram)
		optionErr = cmp.Or(optionErr, prepareToRead(e.fd))
		if thisSystem.ttlIsReadLate && f == icmpext.IPv4 { // only now, so that bind took a port that was free
			optionErr = cmp.Or(optionErr, sharePort(e.fd))
		}
	}
	if optionErr != nil {
		s.close(e)
		return nil, fmt.Errorf("set socket options: %w", optionErr)
	}
	return e, nil
}

func (s *portableSocket) closeSenders(local netip.AddrPort) {
	for key, e := range s.oneTTL {
		if key.local == local {
			delete(s.oneTTL, key)
			s.close(e)
		}
	}
	s.close(s.senders[local])
	delete(s.senders, local)
}

// senderFor returns the socket that a packet leaves by. Where a socket's TTL must
// not change, each further TTL has a socket of its own on the same port.
func (s *portableSocket) senderFor(p *Outgoing) (*endpoint, error) {
	key := ttlKey{s.senderKey(p.From), p.TTL}
	e := s.senders[key.local]
	switch {
	case e == nil:
		return nil, fmt.Errorf("nothing is bound to %s", p.From)
	case !thisSystem.ttlIsReadLate || !p.From.Addr().Is4() || e.lastSend.IsZero() || e.ttl == p.TTL:
		return e, nil
	case s.oneTTL[key] != nil:
		return s.oneTTL[key], nil
	case len(s.oneTTL) >= maxOneTTL:
		s.retireOldest()
	}
	e, err := s.openSender(key.local, s.Protocol == UDP)
	if err == nil {
		s.oneTTL[key] = e
	}
	return e, err
}

// retire closes a socket of one TTL, and keeps any answer that it holds.
func (s *portableSocket) retire(key ttlKey) {
	s.drain(s.oneTTL[key], s.keep)
	s.close(s.oneTTL[key])
	delete(s.oneTTL, key)
}

func (s *portableSocket) retireOldest() {
	var oldest ttlKey
	var oldestSend time.Time
	for key, e := range s.oneTTL {
		if !oldest.local.IsValid() || e.lastSend.Before(oldestSend) {
			oldest, oldestSend = key, e.lastSend
		}
	}
	s.retire(oldest)
}

// retireIdle keeps short the list of sockets that each Receive looks at.
func (s *portableSocket) retireIdle(now time.Time) {
	if now.Sub(s.lastSweep) < oneTTLIdle {
		return
	}
	s.lastSweep = now
	for key, e := range s.oneTTL {
		if now.Sub(e.lastSend) > oneTTLIdle {
			s.retire(key)
		}
	}
}

func (s *portableSocket) Send(packets []Outgoing) int {
	for i := range packets {
		if i > 0 && !thisSystem.stampsPackets { // or a reply's time would include the sends after its probe
			for _, listener := range s.listeners {
				s.drain(listener, s.keep)
			}
		}
		p := &packets[i]
		switch p.Err = s.send(p); {
		case errors.Is(p.Err, errAgain):
			p.Sent, p.Err = time.Time{}, nil
			return i
		case errors.Is(p.Err, errTooBig):
			p.Err = s.tooBig(p)
		}
	}
	return len(packets)
}

func (s *portableSocket) send(p *Outgoing) error {
	if p.Sent = now(); s.deaf != nil {
		return s.deaf
	}
	e, err := s.senderFor(p)
	if err != nil {
		return err
	}
	peer := p.To
	if s.Protocol != UDP {
		peer = netip.AddrPortFrom(peer.Addr(), 0)
	}
	to, err := s.zones.sockaddr(s.scoped(peer))
	if err != nil {
		return err
	}
	e.lastSend = p.Sent
	return s.sendTo(e, p, to)
}

// setTTL leaves a new socket the system's default for a TTL of zero.
func (e *endpoint) setTTL(level, option, ttl int) error {
	if ttl == e.ttl {
		return nil
	}
	const usual = 64
	if err := syscall.SetsockoptInt(e.fd, level, option, cmp.Or(ttl, usual)); err != nil {
		return fmt.Errorf("set the TTL: %w", err)
	}
	e.ttl = ttl
	return nil
}

// tooBig says why a packet could not leave. The BSDs cannot be told to ignore a path
// MTU that they have cached, and that must not pass for the local link's.
func (s *portableSocket) tooBig(p *Outgoing) error {
	size, mtu := s.sizeOf(p), s.linkMTU(p.To)
	if size <= mtu {
		return fmt.Errorf("%s holds a route or a cached path MTU that is too small for a probe of %d bytes: send smaller probes, or remove that route (%w)",
			thisSystem.name, size, p.Err)
	}
	return &TooBigError{Size: size, MTU: mtu, Cause: p.Err}
}

// linkMTU is that of the interface whose address the system picks for a target, or zero.
func (s *portableSocket) linkMTU(target netip.AddrPort) int {
	source, _ := s.routedSource(target)
	links, _ := net.Interfaces()
	for _, link := range links {
		if name := cmp.Or(s.Interface, source.Zone()); name == link.Name || name == "" && hasAddress(link, source) {
			return max(link.MTU, 0)
		}
	}
	return 0
}

func hasAddress(link net.Interface, address netip.Addr) bool {
	own, _ := link.Addrs()
	return slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, ok := a.(*net.IPNet)
		return ok && prefix.IP.Equal(address.AsSlice())
	})
}
