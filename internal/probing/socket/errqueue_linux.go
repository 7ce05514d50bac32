package socket

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// extendedError is a struct sock_extended_err, and the sender's address after it.
type extendedError struct {
	Queued
	// from is not valid for an error that this host made in sending.
	from  netip.Addr
	scope uint32 // the interface of a link-local sender
}

func parseExtendedError(b []byte) (e extendedError) {
	const size = 16
	switch {
	case len(b) < size:
		return e
	case len(b) >= size+unix.SizeofSockaddrInet4 && b[4] == unix.SO_EE_ORIGIN_ICMP:
		e.from = netip.AddrFrom4([4]byte(b[size+4:]))
	case len(b) >= size+unix.SizeofSockaddrInet6 && b[4] == unix.SO_EE_ORIGIN_ICMP6:
		e.from, e.scope = netip.AddrFrom16([16]byte(b[size+8:])), binary.NativeEndian.Uint32(b[size+24:])
	}
	e.Type, e.Code = b[5], b[6]
	e.Info, e.Offset = binary.NativeEndian.Uint32(b[8:]), int(binary.NativeEndian.Uint16(b[12:]))
	return e
}
