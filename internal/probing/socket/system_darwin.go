package socket

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

var thisSystem = darwinSystem

// HasOneWay is always so: a route has one gateway, and XNU has no groups of them (bsd/net/route.h).
func (*portableSocket) HasOneWay(netip.Addr, netip.AddrPort) bool { return true }

func (s *portableSocket) bindToInterface(fd handle, f icmpext.Family) error {
	index, err := s.zones.index(s.Interface)
	switch {
	case index == 0:
		return err
	case f == icmpext.IPv4:
		return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_BOUND_IF, int(index))
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_BOUND_IF, int(index))
}
