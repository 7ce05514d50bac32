package lab

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/vishvananda/netlink"
)

func (s NodeSpec) route() error {
	for _, line := range s.Routes {
		if err := addRoute(line); err != nil {
			return fmt.Errorf("route %q: %w", line, err)
		}
	}
	return nil
}

func addRoute(line string) error {
	parts := strings.Split(line, " via ")
	_, destination, err := net.ParseCIDR(parts[0])
	if err != nil {
		return err
	}
	route := &netlink.Route{Dst: destination}
	for _, part := range parts[1:] {
		address, device, onDevice := strings.Cut(part, " dev ")
		hop := &netlink.NexthopInfo{Gw: net.ParseIP(address)}
		if hop.Gw == nil {
			return errors.New(`expected "PREFIX via ADDRESS [dev NAME] [via ...]"`)
		}
		if destination.IP.To4() != nil && hop.Gw.To4() == nil {
			hop.Via, hop.Gw = &netlink.Via{AddrFamily: netlink.FAMILY_V6, Addr: hop.Gw}, nil
		}
		if onDevice {
			link, err := netlink.LinkByName(device)
			if err != nil {
				return err
			}
			hop.LinkIndex = link.Attrs().Index
		}
		route.MultiPath = append(route.MultiPath, hop)
	}
	return netlink.RouteAdd(route)
}
