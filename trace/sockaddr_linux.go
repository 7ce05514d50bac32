package trace

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"
)

func sockaddr(ap netip.AddrPort) (unix.Sockaddr, error) {
	a := ap.Addr()
	if a.Is4() {
		return &unix.SockaddrInet4{Addr: a.As4(), Port: int(ap.Port())}, nil
	}
	sa := &unix.SockaddrInet6{Addr: a.As16(), Port: int(ap.Port())}
	if a.Zone() == "" {
		return sa, nil
	}
	if link, err := net.InterfaceByName(a.Zone()); err == nil {
		sa.ZoneId = uint32(link.Index)
		return sa, nil
	}
	index, err := strconv.ParseUint(a.Zone(), 10, 32)
	if err != nil {
		return nil, fmt.Errorf("zone %q: no such interface", a.Zone())
	}
	sa.ZoneId = uint32(index)
	return sa, nil
}

func addrPort(sa unix.Sockaddr) netip.AddrPort {
	switch sa := sa.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(sa.Addr), uint16(sa.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(zoned(sa.Addr, sa.ZoneId), uint16(sa.Port))
	}
	return netip.AddrPort{}
}

func zoned(b [16]byte, index uint32) netip.Addr {
	a := netip.AddrFrom16(b)
	if index == 0 || !a.IsLinkLocalUnicast() {
		return a
	}
	if link, err := net.InterfaceByIndex(int(index)); err == nil {
		return a.WithZone(link.Name)
	}
	return a.WithZone(strconv.Itoa(int(index)))
}
