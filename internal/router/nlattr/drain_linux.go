package nlattr

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Drain discards all that waits on a non-blocking netlink socket, and reports
// whether there was anything.
func Drain(fd int) (found bool) {
	var b [messageHeader]byte
	for ; ; found = true {
		if _, err := unix.Read(fd, b[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return found
		}
	}
}
