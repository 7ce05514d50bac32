//go:build linux || darwin || freebsd

package socket

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

type handle = int

const (
	errAgain    = unix.EAGAIN
	errTooBig   = unix.EMSGSIZE
	errNoFamily = unix.EAFNOSUPPORT
)

func isDenied(err error) bool { return errors.Is(err, os.ErrPermission) }

func portIsTaken(err error) bool { return errors.Is(err, unix.EADDRINUSE) }

func now() time.Time { return time.Now() }

func newSocket(domain, typ, protocol int) (handle, error) {
	syscall.ForkLock.RLock() // macOS has no SOCK_CLOEXEC
	defer syscall.ForkLock.RUnlock()
	fd, err := unix.Socket(domain, typ, protocol)
	if err != nil {
		return fd, err
	}
	unix.CloseOnExec(fd)
	if err = unix.SetNonblock(fd, true); err != nil {
		closeHandle(fd)
	}
	return fd, err
}

func closeHandle(fd handle) { _ = unix.Close(fd) }

func sharePort(fd handle) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }

// prepareToRead asks for each packet's time.
func prepareToRead(fd handle) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMP, 1)
}

// prepareListener also asks for the destination of ICMPv6, which comes without its header.
func prepareListener(fd handle, f icmpext.Family) error {
	if f == icmpext.IPv6 {
		return cmp.Or(prepareToRead(fd), unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1))
	}
	return prepareToRead(fd)
}

// arrival is when a packet came that was read now. The kernel's stamp is wall-clock
// time. Only the time spent in the queue is taken from it, so that round trips stay
// on the monotonic clock.
func arrival(now, stamp time.Time) time.Time { return now.Add(-max(now.Sub(stamp), 0)) }

// sendTo gives an IPv6 packet all its options itself. XNU ignores those of the socket
// once a packet has any (udp6_output), and its plain ICMPv6 socket refuses the option
// IPV6_DONTFRAG (icmp6_dgram_ctloutput).
func (s *portableSocket) sendTo(e *endpoint, p *Outgoing, to syscall.Sockaddr) error {
	var control []byte
	if p.To.Addr().Is4() {
		if err := e.setTTL(unix.IPPROTO_IP, unix.IP_TTL, p.TTL); err != nil {
			return err
		}
	} else {
		if p.TTL != 0 {
			control = appendOption(control, unix.IPV6_HOPLIMIT, p.TTL)
		}
		if s.TrafficClass != 0 {
			control = appendOption(control, unix.IPV6_TCLASS, int(s.TrafficClass))
		}
		if s.DontFragment {
			control = appendOption(control, unix.IPV6_DONTFRAG, 1)
		}
	}
	p.Sent = now()
	return syscall.Sendmsg(e.fd, p.Data, control, to, 0)
}

// appendOption appends a control message of IPv6 that holds an int.
func appendOption(control []byte, option int32, value int) []byte {
	message := make([]byte, unix.CmsgSpace(4))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&message[0]))
	header.Level, header.Type = unix.IPPROTO_IPV6, option
	header.SetLen(unix.CmsgLen(4))
	binary.NativeEndian.PutUint32(message[unix.CmsgLen(0):], uint32(value))
	return append(control, message...)
}

func receiveFrom(fd handle, buffer []byte) (datagram, error) {
	var space [128]byte
	n, controlLen, _, from, err := syscall.Recvmsg(fd, buffer, space[:], 0)
	if err != nil {
		return datagram{}, err
	}
	d := datagram{data: buffer[:n], from: from, at: now()}
	messages, _ := unix.ParseSocketControlMessage(space[:controlLen])
	for _, m := range messages {
		switch h := m.Header; {
		case h.Level == unix.SOL_SOCKET && h.Type == unix.SCM_TIMESTAMP:
			d.at = arrival(d.at, timeval(m.Data, d.at))
		case h.Level == unix.IPPROTO_IPV6 && h.Type == unix.IPV6_PKTINFO && len(m.Data) >= 16:
			d.to = netip.AddrFrom16([16]byte(m.Data))
		}
	}
	return d, nil
}

// poller is the memory of a poll.
type poller struct {
	polled []unix.PollFd
	ready  []*endpoint
}

func (*poller) start() {}

func (*poller) stop() {}

// wait returns the endpoints that have something to read. If it was asked to wait, it may end early.
func (p *poller) wait(endpoints []*endpoint, timeout time.Duration) ([]*endpoint, error) {
	p.polled, p.ready = p.polled[:0], p.ready[:0]
	for _, e := range endpoints {
		p.polled = append(p.polled, unix.PollFd{Fd: int32(e.fd), Events: unix.POLLIN})
	}
	_, err := unix.Poll(p.polled, milliseconds(timeout))
	for errors.Is(err, unix.EINTR) {
		_, err = unix.Poll(p.polled, 0)
	}
	for i, polled := range p.polled {
		if polled.Revents != 0 {
			p.ready = append(p.ready, endpoints[i])
		}
	}
	return p.ready, os.NewSyscallError("poll", err)
}
