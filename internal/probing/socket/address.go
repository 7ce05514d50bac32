//go:build linux || darwin || freebsd || windows

package socket

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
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

func (z zones) sockaddr(a netip.AddrPort) (syscall.Sockaddr, error) {
	if a.Addr().Is4() {
		return &syscall.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}, nil
	}
	index, err := z.index(a.Addr().Zone())
	return &syscall.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port()), ZoneId: index}, err
}

func (z zones) addrPort(address syscall.Sockaddr) netip.AddrPort {
	switch a := address.(type) {
	case *syscall.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *syscall.SockaddrInet6:
		return netip.AddrPortFrom(z.scoped(netip.AddrFrom16(a.Addr), a.ZoneId), uint16(a.Port))
	}
	return netip.AddrPort{}
}

// localAddress returns what a socket is bound to.
func (z zones) localAddress(fd handle) (netip.AddrPort, error) {
	address, err := syscall.Getsockname(fd)
	return z.addrPort(address), os.NewSyscallError("getsockname", err)
}

// bind returns the address with the port that was taken.
func (z zones) bind(fd handle, local netip.AddrPort) (netip.AddrPort, error) {
	address, err := z.sockaddr(local)
	if err != nil {
		return local, err
	}
	if err := syscall.Bind(fd, address); portIsTaken(err) {
		return local, fmt.Errorf("send from %s: %w", local, ErrPortInUse)
	} else if err != nil {
		return local, fmt.Errorf("send from %s: %w", local, err)
	}
	taken, err := z.localAddress(fd)
	return netip.AddrPortFrom(local.Addr(), taken.Port()), err
}

// sourceFor connects a UDP socket, which sends nothing, and returns the source that it chose.
func (z zones) sourceFor(fd handle, target netip.AddrPort) (netip.Addr, error) {
	to, err := z.sockaddr(target)
	if err != nil {
		return netip.Addr{}, err
	}
	if err := syscall.Connect(fd, to); err != nil {
		return netip.Addr{}, &TargetError{Cause: fmt.Errorf("send to %s: %w", target.Addr(), err), NoRoute: true}
	}
	local, err := z.localAddress(fd)
	return local.Addr(), err
}

// allowBroadcast lets sourceFor take a broadcast address, which is then refused when
// something is sent to it, with a clearer error.
func allowBroadcast(fd handle) {
	_ = syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_BROADCAST, 1)
}

// withIdentifier gives an address that has no port an Echo identifier that is not
// taken. Nothing reserves one for a raw socket.
func withIdentifier[Port any](local netip.AddrPort, taken map[netip.AddrPort]Port) netip.AddrPort {
	for inUse := local.Port() == 0; inUse; inUse = inUse || local.Port() == 0 {
		local = netip.AddrPortFrom(local.Addr(), uint16(rand.Uint32()))
		_, inUse = taken[local]
	}
	return local
}
