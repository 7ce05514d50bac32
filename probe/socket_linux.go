package probe

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/errqueue"
)

// cancelCheck is the longest that a wait goes without looking at its context.
const cancelCheck = 50 * time.Millisecond

type socket struct {
	fd    int
	raw   bool
	proxy netip.Addr
	to    unix.Sockaddr

	data    [1 << 16]byte
	control [256]byte
}

func (s *socket) close() { _ = unix.Close(s.fd) }

// exchange sends one request and waits for what answers it.
func (s *socket) exchange(ctx context.Context, request *icmpext.ProbeRequest, wait time.Duration) (Result, error) {
	message, err := request.Append(nil)
	if err != nil {
		return Result{}, err
	}
	sent := time.Now()
	if err := s.send(message); err != nil {
		return Result{}, err
	}
	for left := wait; left > 0 && ctx.Err() == nil; left = wait - time.Since(sent) {
		timeout := unix.NsecToTimespec(int64(min(left, cancelCheck)))
		_, err := unix.Ppoll([]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}, &timeout, nil)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return Result{}, os.NewSyscallError("ppoll", err)
		}
		if r := s.read(request); r.Reply != nil || r.Error != nil {
			r.RTT = time.Since(sent)
			return r, nil
		}
	}
	return Result{}, ctx.Err()
}

func (s *socket) send(message []byte) error {
	err := unix.Sendto(s.fd, message, 0, s.to)
	if err != nil { // perhaps only to report a late ICMP error
		err = unix.Sendto(s.fd, message, 0, s.to)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EMSGSIZE):
		return fmt.Errorf("a request of %d bytes exceeds the outgoing interface's MTU: send less data", len(message)+icmpext.FamilyOf(s.proxy).HeaderLen())
	case errors.Is(err, unix.EACCES):
		return fmt.Errorf("cannot send to %s, a broadcast or prohibited address: %w", s.proxy, err)
	case errors.Is(err, unix.EINVAL) && !s.raw:
		return fmt.Errorf("cannot send to %s (ping sockets carry PROBE from Linux 5.13 on): %w", s.proxy, err)
	}
	return fmt.Errorf("cannot send to %s: %w", s.proxy, err)
}

// read takes one message from the socket, if there is one. The result is empty
// unless that message answers the request.
func (s *socket) read(request *icmpext.ProbeRequest) Result {
	n, controlLen, _, peer, err := unix.Recvmsg(s.fd, s.data[:], s.control[:], unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
	if err == nil {
		if quote := s.data[:n]; s.matches(request, peer, quote) && quote[0] == request.Family.ProbeRequestType() {
			return Result{Error: readError(request.Family, s.control[:controlLen])}
		}
		return Result{}
	}
	if n, peer, err = unix.Recvfrom(s.fd, s.data[:], unix.MSG_DONTWAIT); err != nil {
		return Result{} // nothing there, or the errno of an error that is also queued
	}
	message := s.data[:n]
	if s.raw && s.proxy.Is4() {
		packet, _ := icmpext.ParsePacket(message)
		message = packet.Payload
	}
	if !s.matches(request, peer, message) {
		return Result{}
	}
	return Result{Reply: readReply(request, message)}
}

// matches compares the peer, the identifier and the sequence number. A ping
// socket sets the identifier itself, and is given only what carries it.
func (s *socket) matches(request *icmpext.ProbeRequest, peer unix.Sockaddr, header []byte) bool {
	var from netip.Addr
	switch peer := peer.(type) {
	case *unix.SockaddrInet4:
		from = netip.AddrFrom4(peer.Addr)
	case *unix.SockaddrInet6:
		from = netip.AddrFrom16(peer.Addr)
	}
	return from == s.proxy.WithZone("") && len(header) >= 8 && header[6] == request.Sequence &&
		(!s.raw || binary.BigEndian.Uint16(header[4:]) == request.ID)
}

// readError returns nil for a redirect, and for an error that did not come by ICMP.
func readError(family icmpext.Family, control []byte) *ICMPError {
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		queued, ok := errqueue.Parse(m.Data)
		e := ICMPError{From: queued.From, Type: queued.Type, Code: queued.Code, Reason: family.Reason(queued.Type, queued.Code)}
		if e.Reason == icmpext.TooBig {
			e.MTU = queued.Info
		}
		if ok && e.Reason != icmpext.NotAnError {
			return &e
		}
	}
	return nil
}
