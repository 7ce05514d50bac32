package trace

import (
	"context"
	"encoding/binary"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/errqueue"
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
// socket that sent the probe, whatever its type, unless there is a listener.
type socket struct {
	fd    int
	owned []int
	raw   bool
	ip    ipOptions
	to    unix.Sockaddr
	flow  flow
	// listener is a raw ICMP socket, or nil: see [openWithQuotes].
	listener *unix.PollFd
	// fitLink lets the first probe shrink to the MTU of the local link.
	fitLink bool
	hasSent bool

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
	err = s.write(s.flow.probe(id))
	// Before the first probe, the only error that can be queued is the local one.
	if errors.Is(err, unix.EMSGSIZE) && !s.hasSent {
		mtu := s.linkMTU()
		if !s.fitLink || !s.shrink(mtu) {
			return localMTUError{size: s.size(), mtu: mtu, cause: err}
		}
		err = s.write(s.flow.probe(id))
	}
	s.hasSent = s.hasSent || err == nil
	return err
}

func (s *socket) write(probe []byte) (err error) {
	for range sendAttempts {
		if err = unix.Sendto(s.fd, probe, 0, s.to); err == nil {
			break
		}
	}
	return err
}

// linkMTU reads the MTU from the error that an oversized send has queued.
func (s *socket) linkMTU() int {
	_, controlLen, _, _, _ := unix.Recvmsg(s.fd, s.data[:], s.control[:], unix.MSG_ERRQUEUE) // on failure there is no control data
	var e unix.SockExtendedErr
	_, extended := s.readControl(s.control[:max(controlLen, 0)])
	_, _ = binary.Decode(extended, binary.NativeEndian, &e) // which leaves 0
	return int(e.Info)
}

func (s *socket) size() int { return s.flow.overhead() + s.flow.payloadLen() }

func (s *socket) shrink(to int) bool {
	if to < s.flow.overhead()+minPayload {
		return false
	}
	s.flow.packetLen = min(s.size(), to)
	return true
}

func (s *socket) receive(ctx context.Context, deadline time.Time) (*reply, error) {
	polled := append(make([]unix.PollFd, 0, 2), unix.PollFd{Fd: int32(s.fd), Events: unix.POLLIN})
	if s.listener != nil {
		polled = append(polled, *s.listener)
	}
	for overtime := 0; overtime < overtimeReads; {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		left := time.Until(deadline)
		timeout := unix.NsecToTimespec(int64(min(max(left, 0), cancelCheck)))
		n, err := unix.Ppoll(polled, &timeout, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, os.NewSyscallError("ppoll", err)
		case n > 0:
			if r := s.readAny(); r != nil {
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

func (s *socket) readAny() *reply {
	if s.listener != nil {
		if r := s.readListener(); r != nil {
			return r
		}
	}
	return s.read()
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
	} else if e, ok := parseExtendedError(extended); ok && s.listener == nil {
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

// parseExtendedError reports false for an error that did not come by ICMP.
func parseExtendedError(b []byte) (queuedError, bool) {
	e, ok := errqueue.Parse(b)
	if e.From.Is6() {
		e.From = zoned(e.From.As16(), e.Scope)
	}
	return queuedError{from: e.From, typ: e.Type, code: e.Code, info: e.Info, offset: e.Offset}, ok
}
