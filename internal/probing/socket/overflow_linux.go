package socket

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func (s *linuxSocket) Overflows() (n int) {
	for _, d := range s.byFD {
		if d.watched {
			n += overflows(d.fd)
		}
	}
	return n
}

// overflows asks with SO_MEMINFO, which Linux has from 4.12 on. SO_RXQ_OVFL tells
// only with the next packet, and after a stall there may be none.
func overflows(fd int) int {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return int(info[unix.SK_MEMINFO_DROPS])
}
