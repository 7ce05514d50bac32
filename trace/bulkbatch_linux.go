package trace

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/mmsg"
)

const (
	batchSize = 64
	// drainBatches bounds how long other programs' traffic on a raw socket can
	// keep the loop from sending.
	drainBatches = 256
	// sharedAttempts is sendAttempts for a socket on which errors never stop.
	sharedAttempts = 64
)

// batch is the memory of one sendmmsg or recvmmsg.
type batch struct {
	headers [batchSize]mmsg.Header
	slots   [batchSize]struct {
		vector unix.Iovec
		ttl    struct {
			unix.Cmsghdr
			value int32
		}
		peer    unix.RawSockaddrInet6
		control [len(socket{}.control)]byte
		data    [len(socket{}.data)]byte
	}
}

func (b *batch) set(i int, name *unix.RawSockaddrInet6, nameLen uint32, data []byte, control *byte, controlLen int) {
	vector, h := &b.slots[i].vector, &b.headers[i]
	vector.Base = unsafe.SliceData(data)
	vector.SetLen(len(data))
	h.Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(name)), Namelen: nameLen, Iov: vector, Iovlen: 1, Control: control}
	h.SetControllen(controlLen)
}

// send sends the pending probes of flows that share a socket. It stops early,
// and returns how far it came, only if the socket's buffer is full.
func (b *batch) send(flows []*sharedFlow) (done int) {
	s := flows[0].socket
	for i, f := range flows {
		ttl := &b.slots[i].ttl
		ttl.Level, ttl.Type, ttl.value = unix.SOL_IPV6, unix.IPV6_HOPLIMIT, int32(f.pending.ttl)
		if s.key.ipv4 {
			ttl.Level, ttl.Type = unix.SOL_IP, unix.IP_TTL
		}
		ttl.SetLen(unix.CmsgLen(4))
		b.set(i, &f.to, f.toLen, f.flow.probe(f.pending.id), (*byte)(unsafe.Pointer(ttl)), unix.CmsgSpace(4))
	}
	// An error that joins the socket's queue fails its next send, and so cuts a
	// batch short.
	for attempts := 1; done < len(flows); attempts++ {
		now := time.Now()
		n, err := mmsg.Send(s.fd, b.headers[done:len(flows)])
		switch {
		case errors.Is(err, unix.EAGAIN):
			return done
		case err != nil && attempts < sharedAttempts:
			continue
		case err != nil:
			n, flows[done].pending.err = 1, err
		}
		for _, f := range flows[done : done+n] {
			f.pending.left = now
		}
		done, attempts = done+n, 0
	}
	return done
}

// drain delivers the replies in one queue of a socket, or of its listener.
func (b *batch) drain(s *sharedSocket, fd, flags int) {
	for range drainBatches {
		for i := range b.slots {
			slot := &b.slots[i]
			b.set(i, &slot.peer, unix.SizeofSockaddrInet6, slot.data[:], &slot.control[0], len(slot.control))
		}
		n, err := mmsg.Receive(fd, b.headers[:], flags)
		if errors.Is(err, unix.EAGAIN) {
			return
		} else if err != nil {
			continue // that of an ICMP error, which is also queued
		}
		for i := range n {
			slot, h := &b.slots[i], &b.headers[i]
			peer, data, control := rawAddrPort(&slot.peer), slot.data[:h.Len], slot.control[:h.Controllen]
			if fd == s.fd {
				s.deliver(peer, data, control, flags == unix.MSG_ERRQUEUE)
			} else {
				s.deliverWhole(peer.Addr(), data, control)
			}
		}
		if n < batchSize {
			return
		}
	}
}

// destination returns the address to send to for target, and its length.
func (s *sharedSocket) destination(target netip.AddrPort) (raw unix.RawSockaddrInet6, length uint32, err error) {
	if !s.raw { // a raw socket reads the port as a protocol
		raw.Port = swapPort(target.Port())
	}
	sa, err := sockaddr(target)
	switch sa := sa.(type) {
	case *unix.SockaddrInet4:
		raw.Family, as4(&raw).Addr, length = unix.AF_INET, sa.Addr, unix.SizeofSockaddrInet4
	case *unix.SockaddrInet6:
		raw.Family, raw.Addr, raw.Scope_id, length = unix.AF_INET6, sa.Addr, sa.ZoneId, unix.SizeofSockaddrInet6
	}
	return raw, length, err
}

func rawAddrPort(raw *unix.RawSockaddrInet6) netip.AddrPort {
	if raw.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4(as4(raw).Addr), swapPort(raw.Port))
	}
	return netip.AddrPortFrom(zoned(raw.Addr, raw.Scope_id), swapPort(raw.Port))
}

func as4(raw *unix.RawSockaddrInet6) *unix.RawSockaddrInet4 {
	return (*unix.RawSockaddrInet4)(unsafe.Pointer(raw))
}

// swapPort converts between the host's byte order and the network's.
func swapPort(port uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(port >> 8), byte(port)})
}
