package nlattr

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Drain discards all that waits on a non-blocking netlink socket.
func Drain(fd int) {
	var b [messageHeader]byte
	for {
		if _, err := unix.Read(fd, b[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
	}
}
