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

// sender sends one kind of reply from raw ICMP sockets, so that the kernel
// routes them and writes their IP headers as it does for its own errors.
type sender struct {
	kind     responder.Kind
	v4, v6   outbox
	priority int
	tos      uint8
	// done hears how each reply fared.
	done func(kind responder.Kind, extended bool, err error) (again bool)
}

// outbox is the replies that wait for one system call.
type outbox struct {
	fd      int
	waiting int
	headers [intercept.Batch]mmsg.Header
	letters [intercept.Batch]letter
}

type letter struct {
	message  []byte
	extended bool
	vector   unix.Iovec
	to       [unix.SizeofSockaddrInet6]byte
	control  [8]uint64 // aligned room for two control messages
}

const internetworkControl = 0xC0

func openSender(kind responder.Kind, priority int, done func(responder.Kind, bool, error) bool) (*sender, error) {
	v4, err := rawSocket(unix.AF_INET, unix.IPPROTO_ICMP)
	if errors.Is(err, unix.EPERM) {
		return nil, errPrivilege
	} else if err != nil {
		return nil, fmt.Errorf("opening a raw socket: %w", err)
	}
	v6, err := rawSocket(unix.AF_INET6, unix.IPPROTO_ICMPV6)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		err = nil // a kernel without IPv6 hands over no IPv6 packets
	}
	set := func(fd, level, option, value int) {
		if fd >= 0 {
			err = errors.Join(err, unix.SetsockoptInt(fd, level, option, value))
		}
	}
	if kind == responder.Probe { // section 4: TTL 255, and never fragmented
		set(v4, unix.IPPROTO_IP, unix.IP_TTL, 255)
		set(v4, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
		set(v6, unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, 255)
		set(v6, unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
	} else {
		set(v4, unix.IPPROTO_IP, unix.IP_TOS, internetworkControl)
		set(v4, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
	}
	if kind == responder.Error { // NAT may have given the error another's address
		set(v4, unix.IPPROTO_IP, unix.IP_TRANSPARENT, 1)
		set(v6, unix.IPPROTO_IPV6, unix.IPV6_TRANSPARENT, 1)
	}
	if priority != 0 {
		set(v4, unix.SOL_SOCKET, unix.SO_PRIORITY, priority)
		set(v6, unix.SOL_SOCKET, unix.SO_PRIORITY, priority)
	}
	return &sender{kind: kind, priority: priority, tos: internetworkControl, v4: outbox{fd: v4}, v6: outbox{fd: v6}, done: done}, err
}

// rawSocket opens a socket that receives nothing.
func rawSocket(family, protocol int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, err
	}
	nothing := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	return fd, unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &nothing)
}

// add copies a reply for the next flush.
func (s *sender) add(r *responder.Reply) {
	box := &s.v6
	if r.Destination.Is4() {
		box = &s.v4
	}
	if s.kind == responder.Error && r.Destination.Is4() && r.TOS != s.tos {
		s.setTOS(r.TOS)
	}
	if box.waiting == len(box.letters) {
		s.flush()
	}
	l, h := &box.letters[box.waiting], &box.headers[box.waiting]
	box.waiting++
	*l = letter{message: append(l.message[:0], r.Message...), extended: r.Extended}
	l.vector.Base = &l.message[0]
	l.vector.SetLen(len(l.message))
	h.Msghdr = unix.Msghdr{Name: &l.to[0], Namelen: uint32(len(l.to)), Iov: &l.vector, Iovlen: 1}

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
	}
	if r.Mark != 0 {
		l.addControl(h, unix.SOL_SOCKET, unix.SO_MARK, native.AppendUint32(info[:0], r.Mark))
	}
}

// setTOS sets the priority again, because the type of service resets it. So
// would a control message, beyond repair.
func (s *sender) setTOS(tos uint8) {
	s.flush()
	s.tos = tos
	// Both have been set on this socket before.
	_ = unix.SetsockoptInt(s.v4.fd, unix.IPPROTO_IP, unix.IP_TOS, int(tos))
	_ = unix.SetsockoptInt(s.v4.fd, unix.SOL_SOCKET, unix.SO_PRIORITY, s.priority)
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

func (s *sender) flush() {
	for _, box := range [...]*outbox{&s.v4, &s.v6} {
		for at := 0; at < box.waiting; {
			n, err := mmsg.Send(box.fd, box.headers[at:box.waiting])
			for range max(n, 1) {
				if !s.done(s.kind, box.letters[at].extended, err) {
					at++
				}
			}
		}
		box.waiting = 0
	}
}

func (s *sender) Close() error { return errors.Join(unix.Close(s.v4.fd), unix.Close(s.v6.fd)) }
