package socket

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/whichhop/whichhop/icmpext"
)

var thisSystem = windowsSystem

type handle = syscall.Handle

const (
	errAgain    = windows.WSAEWOULDBLOCK
	errTooBig   = windows.WSAEMSGSIZE
	errNoFamily = windows.WSAEAFNOSUPPORT

	receiveBuffer = windows.SO_RCVBUF
)

// What x/sys/windows lacks. The options have the same numbers in both families.
const (
	optionDontFragment = 14         // IP_DONTFRAGMENT, IPV6_DONTFRAG
	optionInterface    = 31         // IP_UNICAST_IF, IPV6_UNICAST_IF
	setNonBlocking     = 0x8004667e // FIONBIO
	pollReadable       = 0x100      // POLLRDNORM
)

var (
	wsaPoll          = windows.NewLazySystemDLL("ws2_32.dll").NewProc("WSAPoll")
	kernel32         = windows.NewLazySystemDLL("kernel32.dll")
	queryCounter     = kernel32.NewProc("QueryPerformanceCounter")
	queryCounterRate = kernel32.NewProc("QueryPerformanceFrequency")
)

func openSystem(c Config) (Socket, error) { return openPortable(c) }

func isDenied(err error) bool { return errors.Is(err, windows.WSAEACCES) }

// portIsTaken includes a port that a program or the system holds exclusively.
func portIsTaken(err error) bool { return errors.Is(err, windows.WSAEADDRINUSE) || isDenied(err) }

func query(counter *windows.LazyProc) (value int64) {
	_, _, _ = counter.Call(uintptr(unsafe.Pointer(&value))) // neither call fails
	return value
}

// fineClock tells the time by the performance counter, since Go's own clock moves
// only with each tick of the system's timer.
var fineClock = sync.OnceValue(func() func() time.Time {
	perSecond, firstTicks, start := query(queryCounterRate), query(queryCounter), time.Now()
	return func() time.Time {
		// Correcting the present, and not counting from start, follows a wall clock that is set.
		coarse := time.Now()
		return coarse.Add(counterTime(query(queryCounter)-firstTicks, perSecond) - coarse.Sub(start))
	}
})

func now() time.Time { return fineClock()() }

// newSocket relies on package net to have started Winsock.
func newSocket(domain, typ, protocol int) (handle, error) {
	fd, err := windows.WSASocket(int32(domain), int32(typ), int32(protocol), nil, 0, windows.WSA_FLAG_OVERLAPPED|windows.WSA_FLAG_NO_HANDLE_INHERIT)
	if err != nil {
		return syscall.InvalidHandle, err
	}
	if err = control(handle(fd), setNonBlocking, 1); err != nil {
		closeHandle(handle(fd))
	}
	return handle(fd), err
}

func control(fd handle, code, value uint32) error {
	var returned uint32
	return syscall.WSAIoctl(fd, code, (*byte)(unsafe.Pointer(&value)), uint32(unsafe.Sizeof(value)), nil, 0, &returned, nil, 0)
}

func closeHandle(fd handle) { _ = syscall.Closesocket(fd) }

// overflows is not told by Windows.
func overflows(handle) int { return 0 }

// captureTCP is never reached, since windowsLacks refuses TCP.
func (*portableSocket) captureTCP() error { return errors.ErrUnsupported }

// sharePort is only for a system that reads the TTL late.
func sharePort(handle) error { return errors.ErrUnsupported }

func levelOf(f icmpext.Family) int {
	if f == icmpext.IPv4 {
		return windows.IPPROTO_IP
	}
	return windows.IPPROTO_IPV6
}

func (s *portableSocket) route(fd handle, f icmpext.Family) error {
	index, err := s.zones.index(s.Interface)
	if index == 0 {
		return err
	}
	if err := syscall.SetsockoptInet4Addr(fd, levelOf(f), optionInterface, windowsInterface(f, index)); err != nil {
		return fmt.Errorf("interface %q: %w", s.Interface, err)
	}
	return nil
}

// setFragmenting prefers the newer option, which can also ignore a cached path MTU.
func setFragmenting(fd handle, f icmpext.Family, dontFragment bool) error {
	discovery, flag := windows.IP_PMTUDISC_DONT, 0
	if dontFragment {
		discovery, flag = windows.IP_PMTUDISC_PROBE, 1
	}
	if syscall.SetsockoptInt(fd, levelOf(f), windows.IP_MTU_DISCOVER, discovery) == nil {
		return nil
	}
	if err := syscall.SetsockoptInt(fd, levelOf(f), optionDontFragment, flag); dontFragment {
		return err
	}
	return nil
}

// prepareToRead keeps ICMP errors from failing the reads of a UDP socket. Where that
// cannot be asked for, drain reads on past them.
func prepareToRead(fd handle) error {
	_ = control(fd, windows.SIO_UDP_CONNRESET, 0)
	_ = control(fd, windows.SIO_UDP_NETRESET, 0)
	return nil
}

// prepareListener has nothing to ask for: the address that it is bound to is the destination.
func prepareListener(handle, icmpext.Family) error { return nil }

func (s *portableSocket) sendTo(e *endpoint, p *Outgoing, to syscall.Sockaddr) error {
	f, option := icmpext.FamilyOf(p.To.Addr()), windows.IP_TTL
	if f == icmpext.IPv6 {
		option = windows.IPV6_UNICAST_HOPS
	}
	if err := e.setTTL(levelOf(f), option, p.TTL); err != nil {
		return err
	}
	data := p.Data
	if f == icmpext.IPv6 && s.Protocol == ICMP { // the system makes the checksum, and need not clear the field first
		data = s.buffer[:copy(s.buffer, data)]
		clear(data[2:4])
	}
	var sent uint32
	p.Sent = now()
	return syscall.WSASendto(e.fd, &syscall.WSABuf{Len: uint32(len(data)), Buf: unsafe.SliceData(data)}, 1, &sent, 0, to, nil, nil)
}

func receiveFrom(fd handle, buffer []byte) (datagram, error) {
	var (
		n, flags uint32
		from     syscall.RawSockaddrAny
	)
	fromLen := int32(unsafe.Sizeof(from))
	if err := syscall.WSARecvFrom(fd, &syscall.WSABuf{Len: uint32(len(buffer)), Buf: &buffer[0]}, 1, &n, &flags, &from, &fromLen, nil, nil); err != nil {
		return datagram{}, err
	}
	at := now()
	sender, err := from.Sockaddr()
	return datagram{data: buffer[:n], from: sender, at: at}, err
}

// poller is the memory of a WSAPoll.
type poller struct {
	polled []pollFD
	ready  []*endpoint
}

// pollFD is a WSAPOLLFD.
type pollFD struct {
	fd             handle
	wanted, events int16
}

// start makes waits end within a millisecond of their time, and not within 16.
func (*poller) start() { _ = windows.TimeBeginPeriod(1) }

func (*poller) stop() { _ = windows.TimeEndPeriod(1) }

// wait returns the endpoints that have something to read.
func (p *poller) wait(endpoints []*endpoint, timeout time.Duration) ([]*endpoint, error) {
	if len(endpoints) == 0 { // WSAPoll refuses an empty list
		time.Sleep(timeout)
		return nil, nil
	}
	p.polled, p.ready = p.polled[:0], p.ready[:0]
	for _, e := range endpoints {
		p.polled = append(p.polled, pollFD{fd: e.fd, wanted: pollReadable})
	}
	n, _, err := wsaPoll.Call(uintptr(unsafe.Pointer(&p.polled[0])), uintptr(len(p.polled)), uintptr(milliseconds(timeout)))
	if int32(n) < 0 {
		return nil, os.NewSyscallError("WSAPoll", err)
	}
	for i, polled := range p.polled {
		if polled.events != 0 {
			p.ready = append(p.ready, endpoints[i])
		}
	}
	return p.ready, nil
}
