//go:build linux || darwin || freebsd || windows

package socket

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// datagram is what one read of a socket gave.
type datagram struct {
	data []byte
	from syscall.Sockaddr
	// to is valid if the system told it apart from the data.
	to netip.Addr
	at time.Time
}

func (s *portableSocket) Receive(deadline time.Time, deliver func(*Incoming)) (time.Time, error) {
	before := now()
	s.retireIdle(before)
	wait := max(deadline.Sub(before), 0)
	if len(s.backlog) > 0 {
		wait = 0
	}
	ready, err := s.poller.wait(s.watched, wait)
	if err == nil && wait > 0 { // a packet may have come since the wait ended
		before = now()
		ready, err = s.poller.wait(s.watched, 0)
	}
	for i := range s.backlog {
		deliver(&s.backlog[i])
	}
	s.backlog = nil
	for _, e := range ready {
		s.drain(e, deliver)
	}
	return before, err
}

// milliseconds rounds up, since a poll that ends early would be repeated without a pause.
func milliseconds(d time.Duration) int { return int((d + time.Millisecond - 1) / time.Millisecond) }

// keep puts a packet aside for the next Receive.
func (s *portableSocket) keep(in *Incoming) {
	kept := *in
	kept.Data = bytes.Clone(in.Data)
	s.backlog = append(s.backlog, kept)
}

// drain delivers what an endpoint holds.
func (s *portableSocket) drain(e *endpoint, deliver func(*Incoming)) {
	// A failure may only be the report of an ICMP error, with packets behind it.
	const maxFailures = 256
	for reads, failures := 0, 0; e.read != nil && reads < readLimit; reads++ {
		switch err := e.read(e, deliver); {
		case err == nil:
			failures = 0
		case errors.Is(err, errAgain):
			return
		case failures < maxFailures:
			failures++
		case slices.Contains(s.captures, e): // its interface has gone
			s.unwatch(e)
		default:
			s.unwatch(e)
			s.deaf = fmt.Errorf("replies cannot be read: %w", err)
		}
	}
}

func (s *portableSocket) readDatagram(e *endpoint, deliver func(*Incoming)) error {
	d, err := receiveFrom(e.fd, s.buffer)
	if err == nil {
		s.incoming = Incoming{At: d.at, From: s.zones.addrPort(d.from), Local: e.local, Data: d.data}
		deliver(&s.incoming)
	}
	return err
}

func (s *portableSocket) readICMP(e *endpoint, deliver func(*Incoming)) error {
	d, err := receiveFrom(e.fd, s.buffer)
	f, whole := icmpext.FamilyOf(e.local.Addr()), len(d.data) >= icmpHeaderLen
	if f == icmpext.IPv4 {
		d.to, d.data, whole = thisSystem.icmpv4(d.data)
	}
	if !whole {
		return err
	}
	from, to := s.zones.addrPort(d.from).Addr(), cmp.Or(d.to, e.local.Addr())
	s.incoming = Incoming{Kind: WholeError, At: d.at, From: netip.AddrPortFrom(from, 0), Local: netip.AddrPortFrom(to, 0), Data: d.data}
	if s.Protocol == ICMP && d.data[0] == s.replyType(f) {
		s.incoming.Kind = Answer
	}
	deliver(&s.incoming)
	return nil
}
