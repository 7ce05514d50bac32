//go:build linux || darwin || freebsd || windows

package socket

import (
	"bytes"
	"errors"
	"net/netip"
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

// capture belongs to an endpoint that reads an interface's frames.
type capture struct {
	linkIndex uint32
	// linkLen is the length of what comes before a frame's IP header.
	linkLen int
	// frames has the size that the device must be read with.
	frames []byte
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
	const maxFailures = 64
	for reads, failures := 0, 0; e.role != unread && reads < readLimit && failures < maxFailures; reads++ {
		err := s.read(e, deliver)
		if errors.Is(err, errAgain) {
			return
		} else if err != nil {
			failures++
		}
	}
}

func (s *portableSocket) read(e *endpoint, deliver func(*Incoming)) error {
	in := &s.incoming
	if e.role == tcpAnswers {
		return readFrames(e, func(frame []byte, at time.Time) {
			packet, ok := icmpext.ParsePacket(frame[min(len(frame), e.linkLen):])
			if ok && packet.Protocol == syscall.IPPROTO_TCP && !packet.LaterFragment {
				*in = Incoming{At: at, From: netip.AddrPortFrom(s.zones.scoped(packet.Source, e.linkIndex), 0), Data: packet.Payload}
				deliver(in)
			}
		})
	}
	d, err := receiveFrom(e.fd, s.buffer)
	if err != nil {
		return err
	}
	*in = Incoming{At: d.at, From: s.zones.addrPort(d.from), Local: e.local, Data: d.data}
	if e.role == udpAnswers || s.readICMP(in, d.to) {
		deliver(in)
	}
	return nil
}

// readICMP completes what an ICMP socket gave, and reports whether to deliver it.
func (s *portableSocket) readICMP(in *Incoming, to netip.Addr) bool {
	f, ok := icmpext.FamilyOf(in.Local.Addr()), len(in.Data) >= icmpHeaderLen
	if f == icmpext.IPv4 {
		to, in.Data, ok = thisSystem.icmpv4(in.Data)
	}
	if to.IsValid() {
		in.Local = netip.AddrPortFrom(to, 0)
	}
	in.From = netip.AddrPortFrom(in.From.Addr(), 0)
	if ok && (s.Protocol != ICMP || in.Data[0] != s.replyType(f)) {
		in.Kind = WholeError
	}
	return ok
}
