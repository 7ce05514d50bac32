package errqueue

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Error is a struct sock_extended_err, and the sender's address after it.
type Error struct {
	From       netip.Addr
	Scope      uint32 // the interface of a link-local sender
	Type, Code uint8
	// Info is the MTU of a "too big" error.
	Info uint32
	// Offset is where an extension starts in the data, or zero.
	Offset int
}

// Parse reports false for an error that did not come by ICMP.
func Parse(b []byte) (e Error, ok bool) {
	const size = 16
	switch {
	case len(b) >= size+unix.SizeofSockaddrInet4 && b[4] == unix.SO_EE_ORIGIN_ICMP:
		e.From = netip.AddrFrom4([4]byte(b[size+4:]))
	case len(b) >= size+unix.SizeofSockaddrInet6 && b[4] == unix.SO_EE_ORIGIN_ICMP6:
		e.From, e.Scope = netip.AddrFrom16([16]byte(b[size+8:])), binary.NativeEndian.Uint32(b[size+24:])
	default:
		return e, false
	}
	e.Type, e.Code = b[5], b[6]
	e.Info, e.Offset = binary.NativeEndian.Uint32(b[8:]), int(binary.NativeEndian.Uint16(b[12:]))
	return e, true
}
