package socket

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/windows"
)

func (*portableSocket) HasOneWay(_ netip.Addr, target netip.AddrPort) bool {
	family := uint16(windows.AF_INET6)
	if target.Addr().Is4() {
		family = windows.AF_INET
	}
	var table *windows.MibIpForwardTable2
	if windows.GetIpForwardTable2(family, &table) != nil {
		return false
	}
	defer windows.FreeMibTable(unsafe.Pointer(table))
	var routes []windowsRoute
	for _, row := range table.Rows() {
		if prefix := prefixOf(&row.DestinationPrefix); prefix.Contains(target.Addr().WithZone("")) {
			routes = append(routes, windowsRoute{prefix: prefix, metric: wholeMetric(family, &row)})
		}
	}
	return noRoutesTie(routes)
}

// wholeMetric is zero if it cannot be read, so that such routes tie.
func wholeMetric(family uint16, route *windows.MibIpForwardRow2) uint32 {
	link := windows.MibIpInterfaceRow{Family: family, InterfaceLuid: route.InterfaceLuid}
	if getInterfaceEntry.Find() != nil || windows.GetIpInterfaceEntry(&link) != nil {
		return 0
	}
	return route.Metric + link.Metric
}

// Wine lacks this call, and x/sys/windows would panic.
var getInterfaceEntry = windows.NewLazySystemDLL("iphlpapi.dll").NewProc("GetIpInterfaceEntry")

func prefixOf(p *windows.IpAddressPrefix) netip.Prefix {
	address := netip.AddrFrom16((*windows.RawSockaddrInet6)(unsafe.Pointer(&p.Prefix)).Addr)
	if p.Prefix.Family == windows.AF_INET {
		address = netip.AddrFrom4((*windows.RawSockaddrInet4)(unsafe.Pointer(&p.Prefix)).Addr)
	}
	return netip.PrefixFrom(address, int(p.PrefixLength)).Masked()
}
