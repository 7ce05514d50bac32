package socket

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

var thisSystem = freeBSDSystem

// HasOneWay goes by a setting that the kernel turns on with its first route of several paths.
func (*portableSocket) HasOneWay(netip.Addr, netip.AddrPort) bool {
	hashes, err := unix.SysctlUint32("net.route.hash_outbound")
	return err == nil && hashes == 0
}

// bindToInterface has nothing to do, since freeBSDLacks refuses an interface.
func (*portableSocket) bindToInterface(handle, icmpext.Family) error { return nil }
