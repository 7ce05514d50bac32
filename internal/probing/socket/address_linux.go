package socket

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// zones remembers the indexes of interfaces, since asking lists every link.
type zones map[string]uint32

func (z zones) index(zone string) (uint32, error) {
	if index, known := z[zone]; known || zone == "" {
		return index, nil
	}
	if link, err := net.InterfaceByName(zone); err == nil {
		z[zone] = uint32(link.Index)
		return z[zone], nil
	}
	index, err := strconv.ParseUint(zone, 10, 32)
	if err != nil {
		return 0, &TargetError{Cause: fmt.Errorf("zone %q: this host has no such interface", zone)}
	}
	return uint32(index), nil
}

// scoped gives a link-local address its zone.
func (z zones) scoped(a netip.Addr, index uint32) netip.Addr {
	if index == 0 || !a.Is6() || !a.IsLinkLocalUnicast() {
		return a
	}
	for name, known := range z {
		if known == index {
			return a.WithZone(name)
		}
	}
	if link, err := net.InterfaceByIndex(int(index)); err == nil {
		z[link.Name] = index
		return a.WithZone(link.Name)
	}
	return a.WithZone(strconv.Itoa(int(index)))
}

func (z zones) sockaddr(a netip.AddrPort) (unix.Sockaddr, error) {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}, nil
	}
	index, err := z.index(a.Addr().Zone())
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port()), ZoneId: index}, err
}

func (z zones) addrPort(address unix.Sockaddr) netip.AddrPort {
	switch a := address.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(z.scoped(netip.AddrFrom16(a.Addr), a.ZoneId), uint16(a.Port))
	}
	return netip.AddrPort{}
}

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
