package socket

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// rawAddress is a struct sockaddr that is large enough for either family.
type rawAddress unix.RawSockaddrInet6

func (r *rawAddress) as4() *unix.RawSockaddrInet4 { return (*unix.RawSockaddrInet4)(unsafe.Pointer(r)) }

// set returns the length of the address.
func (r *rawAddress) set(a netip.AddrPort, z zones) (length uint32, err error) {
	*r = rawAddress{Port: swapPort(a.Port())}
	if a.Addr().Is4() {
		r.Family, r.as4().Addr = unix.AF_INET, a.Addr().As4()
		return unix.SizeofSockaddrInet4, nil
	}
	r.Family, r.Addr = unix.AF_INET6, a.Addr().As16()
	r.Scope_id, err = z.index(a.Addr().Zone())
	return unix.SizeofSockaddrInet6, err
}

func (r *rawAddress) get(z zones) netip.AddrPort {
	if r.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4(r.as4().Addr), swapPort(r.Port))
	}
	return netip.AddrPortFrom(z.scoped(netip.AddrFrom16(r.Addr), r.Scope_id), swapPort(r.Port))
}

// swapPort converts between the host's byte order and the network's.
func swapPort(port uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(port >> 8), byte(port)})
}
