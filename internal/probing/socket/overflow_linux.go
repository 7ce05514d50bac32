package socket

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Overflows asks with SO_MEMINFO. SO_RXQ_OVFL tells only with the next packet, and
// after a stall there may be none.
func (s *linuxSocket) Overflows() (n int) {
	for _, d := range s.byFD {
		if !d.watched {
			continue
		}
		var info [unix.SK_MEMINFO_VARS]uint32
		size := uint32(unsafe.Sizeof(info))
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(d.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 { // from Linux 4.12 on
			n += int(info[unix.SK_MEMINFO_DROPS])
		}
	}
	return n
}
