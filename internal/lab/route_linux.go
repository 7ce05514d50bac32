package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func addRoute(line string) error {
	r, err := parseRoute(line)
	if err != nil {
		return err
	}
	request := &netlink.Route{Dst: ipNet(r.to)}
	for _, next := range r.nextHops {
		hop := &netlink.NexthopInfo{Gw: next.via.AsSlice()}
		if r.to.Addr().Is4() && !next.via.Is4() {
			hop.Via, hop.Gw = &netlink.Via{AddrFamily: netlink.FAMILY_V6, Addr: hop.Gw}, nil
		}
		if next.device != "" {
			link, err := netlink.LinkByName(next.device)
			if err != nil {
				return fmt.Errorf("%s: %w", next.device, err)
			}
			hop.LinkIndex = link.Attrs().Index
		}
		request.MultiPath = append(request.MultiPath, hop)
	}
	err = netlink.RouteAdd(request)
	if errors.Is(err, unix.ENETUNREACH) || errors.Is(err, unix.EHOSTUNREACH) {
		return errors.New("a next hop is in no subnet of this node's links")
	}
	return err
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
