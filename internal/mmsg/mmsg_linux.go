package mmsg

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Header is the kernel's struct mmsghdr.
type Header struct {
	unix.Msghdr
	// Len is the number of bytes sent or received.
	Len uint32
}

// Receive fills headers from a non-blocking socket, and returns how many.
func Receive(fd int, headers []Header, flags int) (int, error) {
	return call(unix.SYS_RECVMMSG, fd, headers, flags)
}

// Send returns how many were sent. It fails only if the first was not.
func Send(fd int, headers []Header) (int, error) { return call(unix.SYS_SENDMMSG, fd, headers, 0) }

func call(trap uintptr, fd int, headers []Header, flags int) (int, error) {
	n, _, errno := unix.Syscall6(trap, uintptr(fd), uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), uintptr(flags), 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
