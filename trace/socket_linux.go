package trace

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

const (
	// cancelCheck is the longest that a wait goes without looking at its context.
	cancelCheck = 20 * time.Millisecond
	// sendAttempts allows for a send that fails only to report an earlier ICMP error.
	sendAttempts = 8
	// overtimeReads bounds how long other programs' traffic on a raw socket can
	// keep receive past its deadline.
	overtimeReads = 1024
)

// socket is the real network. ICMP errors come from the error queue of the
// socket that sent the probe, whatever its type.
type socket struct {
	fd    int
	owned []int
	raw   bool
	ip    ipOptions
	to    unix.Sockaddr
	flow  flow

	data    [9216]byte
	control [512]byte
}

func (s *socket) now() time.Time { return time.Now() }

func (s *socket) close() {
	for _, fd := range s.owned {
		_ = unix.Close(fd)
	}
}

func (s *socket) send(id probeID, ttl int) (err error) {
	if err := unix.SetsockoptInt(s.fd, s.ip.level, s.ip.ttl, ttl); err != nil {
		return err
	}
	probe := s.flow.probe(id)
	for range sendAttempts {
		if err = unix.Sendto(s.fd, probe, 0, s.to); err == nil {
			break
		}
	}
	return err
}

func (s *socket) receive(ctx context.Context, deadline time.Time) (*reply, error) {
	for overtime := 0; overtime < overtimeReads; {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		left := time.Until(deadline)
		timeout := unix.NsecToTimespec(int64(min(max(left, 0), cancelCheck)))
		n, err := unix.Ppoll([]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}, &timeout, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, os.NewSyscallError("ppoll", err)
		case n > 0:
			if r := s.read(); r != nil {
				return r, nil
			}
			if left <= 0 {
				overtime++
			}
		case left <= 0:
			return nil, nil
		}
	}
	return nil, nil
}

// read takes one message from the socket, and returns it if it is a reply.
func (s *socket) read() *reply {
	n, controlLen, flags, peer, err := unix.Recvmsg(s.fd, s.data[:], s.control[:], unix.MSG_ERRQUEUE)
	if err != nil {
		n, controlLen, flags, peer, err = unix.Recvmsg(s.fd, s.data[:], s.control[:], 0)
	}
	if err != nil {
		return nil // nothing there, or the errno of an error that is also queued
	}
	at, extended := s.readControl(s.control[:controlLen])
	var r *reply
	if flags&unix.MSG_ERRQUEUE == 0 {
		r = s.flow.readAnswer(addrPort(peer), s.transport(s.data[:n]))
	} else if e, ok := parseExtendedError(extended); ok {
		e.to, e.tail = addrPort(peer), s.data[:n]
		r = s.flow.readError(e)
	}
	if r != nil {
		r.at = at
	}
	return r
}

// transport strips the IP header that only a raw IPv4 socket delivers.
func (s *socket) transport(b []byte) []byte {
	if !s.raw || s.ip.domain != unix.AF_INET {
		return b
	}
	packet, _ := icmpext.ParsePacket(b)
	return packet.Payload
}

// readControl returns when a message arrived, and its sock_extended_err if any.
func (s *socket) readControl(b []byte) (at time.Time, extended []byte) {
	now := time.Now()
	at = now
	messages, _ := unix.ParseSocketControlMessage(b)
	for _, m := range messages {
		switch level, typ := int(m.Header.Level), int(m.Header.Type); {
		case level == s.ip.level && typ == s.ip.recvErr:
			extended = m.Data
		case level == unix.SOL_SOCKET && typ == unix.SCM_TIMESTAMPNS:
			// The stamp is wall-clock time. Only the time spent in the queue is
			// taken from it, so that round trips stay on the monotonic clock.
			var stamp unix.Timespec
			if _, err := binary.Decode(m.Data, binary.NativeEndian, &stamp); err == nil {
				at = now.Add(-max(now.Sub(time.Unix(stamp.Unix())), 0))
			}
		}
	}
	return at, extended
}

// parseExtendedError reads a struct sock_extended_err and the sender's address
// after it. It reports false for an error that did not come by ICMP.
func parseExtendedError(b []byte) (e queuedError, ok bool) {
	const size = 16
	switch {
	case len(b) >= size+unix.SizeofSockaddrInet4 && b[4] == unix.SO_EE_ORIGIN_ICMP:
		e.from = netip.AddrFrom4([4]byte(b[size+4:]))
	case len(b) >= size+unix.SizeofSockaddrInet6 && b[4] == unix.SO_EE_ORIGIN_ICMP6:
		e.from = zoned([16]byte(b[size+8:]), binary.NativeEndian.Uint32(b[size+24:]))
	default:
		return e, false
	}
	e.typ, e.code = b[5], b[6]
	e.info = binary.NativeEndian.Uint32(b[8:])
	e.offset = int(binary.NativeEndian.Uint16(b[12:]))
	return e, true
}
