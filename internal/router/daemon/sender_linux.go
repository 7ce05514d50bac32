package daemon

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/mmsg"
	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// senders has an outbox for each kind of reply and each family. They send from
// raw ICMP sockets, so that the kernel routes a reply and writes its IP header
// as it does for its own errors.
type senders []*outbox

// report hears how each reply fared.
type report func(kind responder.Kind, extended bool, err error)

// outbox is the replies that wait for one system call.
type outbox struct {
	kind responder.Kind
	is4  bool
	done report

	fd      int
	tos     uint8
	link    uint32
	waiting int
	headers [intercept.Batch]mmsg.Header
	letters [intercept.Batch]letter
}

type letter struct {
	message  []byte
	extended bool
	vector   unix.Iovec
	to       [unix.SizeofSockaddrInet6]byte
	control  [16]uint64 // aligned room for four control messages
}

const internetworkControl = 0xC0

var priorities = map[responder.Kind]int{
	responder.Expired: intercept.ExpiredPriority, responder.Error: intercept.ErrorPriority, intercept.Trial: intercept.TrialPriority,
	responder.Decapsulated: intercept.ExpiredPriority,
}

func openSenders(done report) (all senders, err error) {
	for _, kind := range []responder.Kind{responder.Expired, responder.Error, responder.Decapsulated, responder.Underlay, responder.Probe, intercept.Trial} {
		for _, is4 := range []bool{true, false} {
			box := &outbox{kind: kind, is4: is4, done: done, tos: internetworkControl}
			if box.fd, err = box.open(); err == nil {
				all = append(all, box)
			} else if !errors.Is(err, unix.EAFNOSUPPORT) { // a kernel without IPv6 hands over no IPv6 packets
				return nil, errors.Join(err, all.Close())
			}
		}
	}
	return all, nil
}

func (s senders) add(kind responder.Kind, r *responder.Reply) {
	for _, box := range s {
		if box.is4 == r.Destination.Is4() && box.kind == kind {
			box.add(r)
			return
		}
	}
}

func (s senders) flush() {
	for _, box := range s {
		box.flush()
	}
}

func (s senders) Close() (err error) {
	for _, box := range s {
		err = errors.Join(err, unix.Close(box.fd))
	}
	return err
}

func (box *outbox) open() (fd int, err error) {
	family, protocol := unix.AF_INET6, unix.IPPROTO_ICMPV6
	if box.is4 {
		family, protocol = unix.AF_INET, unix.IPPROTO_ICMP
	}
	if fd, err = intercept.RawSocket(family, protocol); err != nil {
		return -1, err
	}
	set := func(level, option, value int) { err = errors.Join(err, unix.SetsockoptInt(fd, level, option, value)) }
	// NAT may have given the kernel's error another's address.
	foreign := box.kind == responder.Error || box.kind == intercept.Trial
	switch {
	case box.kind == responder.Probe && box.is4: // section 4: TTL 255, and never fragmented
		set(unix.IPPROTO_IP, unix.IP_TTL, 255)
		set(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
	case box.kind == responder.Probe:
		set(unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, 255)
		set(unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
	case box.is4:
		set(unix.IPPROTO_IP, unix.IP_TOS, int(box.tos))
		set(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
		if foreign {
			set(unix.IPPROTO_IP, unix.IP_TRANSPARENT, 1)
		}
	case foreign:
		set(unix.IPPROTO_IPV6, unix.IPV6_TRANSPARENT, 1)
	}
	if priority := priorities[box.kind]; priority != 0 {
		set(unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, int(box.link))
		set(unix.SOL_SOCKET, unix.SO_PRIORITY, priority)
	}
	if err != nil {
		return -1, errors.Join(fmt.Errorf("setting up a raw socket: %w", err), unix.Close(fd))
	}
	return fd, nil
}

// add copies a reply for the next flush.
func (box *outbox) add(r *responder.Reply) {
	switch {
	case priorities[box.kind] == 0: // it imitates no error of the kernel's
	case box.is4 && r.TOS != box.tos:
		box.setTOS(r.TOS)
	case !box.is4 && r.Link != box.link:
		box.flush()
		box.link = r.Link
		box.bind(r.Link)
	}
	if box.waiting == len(box.letters) {
		box.flush()
	}
	l, h := &box.letters[box.waiting], &box.headers[box.waiting]
	box.waiting++
	*l = letter{message: append(l.message[:0], r.Message...), extended: r.Extended}
	l.vector.Base = &l.message[0]
	l.vector.SetLen(len(l.message))
	h.Msghdr = unix.Msghdr{Name: &l.to[0], Namelen: uint32(len(l.to)), Iov: &l.vector, Iovlen: 1}

	ttlLevel, ttlKind := int32(unix.IPPROTO_IP), int32(unix.IP_TTL)
	native, to, from := binary.NativeEndian, r.Destination.As16(), r.Source.As16()
	var info [unix.SizeofInet6Pktinfo]byte
	if r.Destination.Is4() {
		native.PutUint16(l.to[:], unix.AF_INET)
		copy(l.to[4:], to[12:])
		native.PutUint32(info[:], r.Link)
		copy(info[4:], from[12:])
		if r.Source.IsValid() || r.Link != 0 {
			l.addControl(h, unix.IPPROTO_IP, unix.IP_PKTINFO, info[:unix.SizeofInet4Pktinfo])
		}
	} else {
		native.PutUint16(l.to[:], unix.AF_INET6)
		copy(l.to[8:], to[:])
		native.PutUint32(info[copy(info[:], from[:]):], r.Link)
		l.addControl(h, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, info[:])
		if r.TOS != 0 {
			l.addControl(h, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, native.AppendUint32(info[:0], uint32(r.TOS)))
		}
		ttlLevel, ttlKind = unix.IPPROTO_IPV6, unix.IPV6_HOPLIMIT
	}
	if r.TTL != 0 {
		l.addControl(h, ttlLevel, ttlKind, native.AppendUint32(info[:0], uint32(r.TTL)))
	}
	if r.Mark != 0 {
		l.addControl(h, unix.SOL_SOCKET, unix.SO_MARK, native.AppendUint32(info[:0], r.Mark))
	}
}

// setTOS sets the priority again, because the type of service resets it. So
// would a control message, beyond repair.
func (box *outbox) setTOS(tos uint8) {
	box.flush()
	box.tos = tos
	// Both have been set on this socket before.
	_ = unix.SetsockoptInt(box.fd, unix.IPPROTO_IP, unix.IP_TOS, int(tos))
	_ = unix.SetsockoptInt(box.fd, unix.SOL_SOCKET, unix.SO_PRIORITY, priorities[box.kind])
}

// bind holds IPv6 to a link. One that is named beside a source is only a preference.
func (box *outbox) bind(link uint32) {
	_ = unix.SetsockoptInt(box.fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, int(link)) // it takes any index
}

func (l *letter) addControl(h *mmsg.Header, level, kind int32, data []byte) {
	all := (*[unsafe.Sizeof(l.control)]byte)(unsafe.Pointer(&l.control))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&all[h.Controllen]))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(len(data)))
	copy(all[int(h.Controllen)+unix.CmsgLen(0):], data)
	h.Control = &all[0]
	h.SetControllen(int(h.Controllen) + unix.CmsgSpace(len(data)))
}

func (box *outbox) flush() {
	replacedAt := -1
	for at := 0; at < box.waiting; {
		n, err := mmsg.Send(box.fd, box.headers[at:box.waiting])
		if (errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS)) && replacedAt != at && box.replaceSocket() {
			replacedAt = at
			continue
		}
		if errors.Is(err, unix.ENETUNREACH) && box.link != 0 { // another way is better than none
			box.bind(0)
			n, err = mmsg.Send(box.fd, box.headers[at:at+1])
			box.bind(box.link)
		}
		for range max(n, 1) {
			box.done(box.kind, box.letters[at].extended, err)
			at++
		}
	}
	box.waiting = 0
}

// replaceSocket leaves a full socket to the replies that fill it. They wait for
// a neighbour that may be dead, and would hold up those for every other source.
// The rate limits and the neighbours' own queues bound them, as they do the kernel's.
func (box *outbox) replaceSocket() bool {
	fd, err := box.open()
	if err == nil {
		_ = unix.Close(box.fd) // its replies still go out
		box.fd = fd
	}
	return err == nil
}
