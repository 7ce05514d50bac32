package socket

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/mmsg"
)

// sendAttempts allows for sends that fail only to report an ICMP error that has
// joined the socket's queue.
const sendAttempts = 64

// batch is the memory of one sendmmsg or recvmmsg.
type batch struct {
	headers  []mmsg.Header
	slots    []slot
	events   [64]unix.EpollEvent
	incoming Incoming
}

type slot struct {
	vector unix.Iovec
	ttl    struct {
		unix.Cmsghdr
		value int32
	}
	control [256]byte
	peer    rawAddress
	data    []byte
}

func newBatch(c Config) batch {
	slots, size := 8, 9216
	if c.ExtendedEcho { // its replies are compared whole
		slots, size = 2, 1<<16
	} else if !c.OnlyTarget.IsValid() {
		slots = 64
	}
	b := batch{headers: make([]mmsg.Header, slots), slots: make([]slot, slots)}
	for i := range b.slots {
		b.slots[i].data = make([]byte, size)
	}
	return b
}

func (b *batch) set(i int, nameLen uint32, data []byte, control *byte, controlLen int) {
	slot, h := &b.slots[i], &b.headers[i]
	slot.vector.Base = unsafe.SliceData(data)
	slot.vector.SetLen(len(data))
	h.Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&slot.peer)), Namelen: nameLen, Iov: &slot.vector, Iovlen: 1, Control: control}
	h.SetControllen(controlLen)
}

func (s *linuxSocket) Send(packets []Outgoing) (done int) {
	for attempts := 1; done < len(packets); attempts++ {
		first := &packets[done]
		d := s.ports[first.From].sender
		n, err := s.prepare(d, packets[done:])
		now := time.Now()
		if err == nil {
			n, err = mmsg.Send(d.fd, s.batch.headers[:n])
			if errors.Is(err, unix.EAGAIN) {
				return done
			} else if err != nil && attempts < sendAttempts {
				continue
			}
		}
		if err != nil {
			n, first.Err = 1, s.explain(err, d, first)
		}
		for i := range n {
			packets[done+i].Sent = now
		}
		done, attempts = done+n, 0
	}
	return done
}

// prepare fills the batch with the first packets that leave by d. It fails only
// for the first.
func (s *linuxSocket) prepare(d *descriptor, packets []Outgoing) (n int, err error) {
	if d == nil {
		return 0, fmt.Errorf("nothing is bound to %s", packets[0].From)
	}
	for ; n < min(len(packets), len(s.batch.slots)); n++ {
		p, slot := &packets[n], &s.batch.slots[n]
		if p.From != packets[0].From && s.ports[p.From].sender != d {
			break
		}
		to := p.To
		if s.Protocol != UDP { // a raw socket reads the port as a protocol
			to = netip.AddrPortFrom(to.Addr(), 0)
		}
		nameLen, err := slot.peer.set(to, s.zones)
		if err != nil && n == 0 {
			return 0, err
		} else if err != nil {
			break
		}
		controlLen := 0
		if p.TTL != 0 {
			slot.ttl.Level, slot.ttl.Type, slot.ttl.value = int32(d.family.level), int32(d.family.ttl), int32(p.TTL)
			slot.ttl.SetLen(unix.CmsgLen(4))
			controlLen = unix.CmsgSpace(4)
		}
		s.batch.set(n, nameLen, p.Data, (*byte)(unsafe.Pointer(&slot.ttl)), controlLen)
	}
	return n, nil
}

// explain adds to a failure to send what its errno does not say.
func (s *linuxSocket) explain(err error, d *descriptor, p *Outgoing) error {
	switch {
	case errors.Is(err, unix.EMSGSIZE):
		s.drain(d, unix.MSG_ERRQUEUE, func(in *Incoming) {
			kept := *in
			kept.Data = bytes.Clone(in.Data)
			s.backlog = append(s.backlog, kept)
		})
		return &TooBigError{Size: s.sizeOf(p), MTU: d.linkMTU, Cause: err}
	case errors.Is(err, unix.EINVAL) && s.ExtendedEcho && !d.raw:
		return fmt.Errorf("%w (ping sockets carry PROBE from Linux 5.13 on)", err)
	}
	return err
}

func (s *linuxSocket) Receive(deadline time.Time, deliver func(*Incoming)) (time.Time, error) {
	if wait := time.Until(deadline); wait > 0 && len(s.backlog) == 0 {
		// This has a finer timeout than epoll. Whatever ends it, the sockets are looked at next.
		timeout := unix.NsecToTimespec(int64(wait))
		_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(s.epoll), Events: unix.POLLIN}}, &timeout, nil)
	}
	for i := range s.backlog {
		deliver(&s.backlog[i])
	}
	s.backlog = nil
	now, events := time.Now(), s.batch.events[:]
	for range len(s.byFD)/len(events) + 1 {
		n, err := unix.EpollWait(s.epoll, events, 0)
		if err != nil {
			return now, os.NewSyscallError("epoll_wait", err)
		}
		for _, event := range events[:n] {
			d := s.byFD[event.Fd]
			if event.Events&unix.EPOLLERR != 0 {
				s.drain(d, unix.MSG_ERRQUEUE, deliver)
			}
			s.drain(d, 0, deliver) // this also clears an error that found no room in the queue
		}
		if n < len(events) {
			break
		}
	}
	return now, nil
}

// drain delivers what is in one queue of a socket.
func (s *linuxSocket) drain(d *descriptor, flags int, deliver func(*Incoming)) {
	b := &s.batch
	for range readLimit / len(b.slots) {
		for i := range b.slots {
			slot := &b.slots[i]
			b.set(i, unix.SizeofSockaddrInet6, slot.data, &slot.control[0], len(slot.control))
		}
		n, err := mmsg.Receive(d.fd, b.headers, flags)
		if errors.Is(err, unix.EAGAIN) {
			return
		} else if err != nil {
			continue // that of an ICMP error, which is also queued
		}
		now := time.Now()
		for i := range n {
			slot, h := &b.slots[i], &b.headers[i]
			b.incoming = Incoming{At: now, From: slot.peer.get(s.zones), Local: d.local, Data: slot.data[:h.Len]}
			if s.read(d, &b.incoming, slot.control[:h.Controllen], flags == unix.MSG_ERRQUEUE) {
				deliver(&b.incoming)
			}
		}
		if n < len(b.slots) {
			return
		}
	}
}

// read completes a packet from its control messages, and reports whether to deliver it.
func (s *linuxSocket) read(d *descriptor, in *Incoming, control []byte, queued bool) bool {
	var e extendedError
	for len(control) >= unix.CmsgLen(0) {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		switch level, typ := int(header.Level), int(header.Type); {
		case level == d.family.level && typ == d.family.recvErr:
			e = parseExtendedError(data)
		case level == unix.SOL_IPV6 && typ == unix.IPV6_PKTINFO && len(data) >= 16:
			in.Local = netip.AddrPortFrom(netip.AddrFrom16([16]byte(data)), 0)
		case level == unix.SOL_SOCKET && typ == unix.SCM_TIMESTAMPNS:
			in.At = arrival(in.At, stamp(data, in.At))
		}
		control = rest
	}
	if queued {
		if !e.from.IsValid() {
			d.linkMTU = int(e.Info)
			return false
		}
		e.To = in.From
		in.Kind, in.Queued, in.From = QueuedError, e.Queued, netip.AddrPortFrom(s.zones.scoped(e.from, e.scope), 0)
		return s.listeners[d.family] == nil
	}
	if d.listens {
		in.Kind = WholeError
	}
	if !d.raw || d.family == ipv6 {
		return true
	}
	// A raw IPv4 socket gives the IP header, and the kernel has not checked the ICMP checksum.
	packet, ok := icmpext.ParsePacket(in.Data)
	in.Data, in.Local = packet.Payload, netip.AddrPortFrom(packet.Destination, 0)
	return ok && (!d.listens || icmpext.Checksum(packet.Payload) == 0)
}

// stamp reads a struct timespec of either width.
func stamp(b []byte, otherwise time.Time) time.Time {
	switch order := binary.NativeEndian; len(b) {
	case 8:
		return time.Unix(int64(order.Uint32(b)), int64(order.Uint32(b[4:])))
	case 16:
		return time.Unix(int64(order.Uint64(b)), int64(order.Uint64(b[8:])))
	}
	return otherwise
}
