//go:build darwin || freebsd

package socket

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

const receiveBuffer = unix.SO_RCVBUF

func openSystem(c Config) (Socket, error) { return openPortable(c) }

// route sets what the way of a socket's packets may depend on. sendTo sets IPv6's traffic class.
func (s *portableSocket) route(fd handle, f icmpext.Family) error {
	if err := s.bindToInterface(fd, f); err != nil {
		return fmt.Errorf("interface %q: %w", s.Interface, err)
	}
	if f == icmpext.IPv4 && s.TrafficClass != 0 {
		if err := unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, int(s.TrafficClass)); err != nil {
			return fmt.Errorf("set the traffic class: %w", err)
		}
	}
	return nil
}

// setFragmenting leaves IPv6 to sendTo.
func setFragmenting(fd handle, f icmpext.Family, dontFragment bool) error {
	if f == icmpext.IPv6 || !dontFragment {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_DONTFRAG, 1)
}

// linkLens has the length of the header of each kind of link that carries IP.
var linkLens = map[int]int{unix.DLT_EN10MB: 14, unix.DLT_NULL: 4, unix.DLT_LOOP: 4, unix.DLT_PPP: 4, unix.DLT_RAW: 0}

// openCapture follows bpf(4). It gives nil for an interface that cannot be read.
func openCapture(link net.Interface) (*capture, error) {
	fd, err := openBPF()
	if err != nil {
		return nil, err
	}
	c := &capture{fd: fd}
	if readable, err := c.attach(link.Name); !readable || err != nil {
		closeHandle(fd)
		return nil, err
	}
	return c, nil
}

// openBPF takes the first device that is free. FreeBSD's first always is.
func openBPF() (handle, error) {
	for number := 0; ; number++ {
		fd, err := unix.Open("/dev/bpf"+strconv.Itoa(number), unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if !errors.Is(err, unix.EBUSY) {
			return fd, err
		}
	}
}

//nolint:staticcheck // x/sys/unix has no way to pass these structures without cgo
func (c *capture) attach(name string) (readable bool, err error) {
	size, err := syscall.SetBpfBuflen(c.fd, 512<<10) // it gives the nearest that is allowed
	if err != nil {
		return false, err
	}
	if err := syscall.SetBpfInterface(c.fd, name); errors.Is(err, unix.ENXIO) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	kind, err := syscall.BpfDatalink(c.fd)
	if c.linkLen, readable = linkLens[kind]; !readable || err != nil {
		return false, err
	}
	program, err := bpf.Assemble(tcpAnswerFilter(uint32(c.linkLen)))
	if err != nil {
		return false, err
	}
	filter := make([]syscall.BpfInsn, len(program))
	for i, step := range program {
		filter[i] = syscall.BpfInsn{Code: step.Op, Jt: step.Jt, Jf: step.Jf, K: step.K}
	}
	c.buffer = make([]byte, size)
	return true, cmp.Or(syscall.SetBpf(c.fd, filter), syscall.SetBpfImmediate(c.fd, 1))
}

// overflows is told only by a capture device. A socket refuses the question.
func overflows(fd handle) int {
	stats, err := syscall.BpfStats(fd) //nolint:staticcheck // as in attach
	if err != nil {
		return 0
	}
	return int(stats.Drop)
}

func (c *capture) read(each func(frame []byte, at time.Time)) error {
	n, err := unix.Read(c.fd, c.buffer)
	if n <= 0 {
		return cmp.Or[error](err, errAgain)
	}
	layout, read := bpfLayout{int(unsafe.Sizeof(unix.BpfHdr{}.Tstamp)), unix.BPF_ALIGNMENT}, now()
	for frame, stamp := range layout.frames(c.buffer[:n]) {
		each(frame, arrival(read, stamp))
	}
	return nil
}
