package lab

import (
	"errors"
	"net"
	"net/netip"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// dig makes both ends of a tunnel. They know each other's MAC addresses, so
// that probes enter the tunnel even when the underlay is broken.
func (l *Lab) dig(spec TunnelSpec) error {
	ends := [2][]string{strings.Fields(spec.A), strings.Fields(spec.B)}
	if len(ends[0]) < 3 || len(ends[1]) < 3 || l.Node(ends[0][0]) == nil || l.Node(ends[1][0]) == nil {
		return errors.New(`expected "NODE INTERFACE OUTER-ADDRESS [ADDRESS/BITS...]" at both ends`)
	}
	mac := func(end int) net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, 0, byte(end + 1)} }
	for i, here := range ends {
		there := ends[1-i]
		err := l.Node(here[0]).Do(func() error {
			if err := addVXLAN(here[1], mac(i), here[2], there[2], spec.TTL); err != nil {
				return err
			}
			link, err := netlink.LinkByName(here[1])
			if err = errors.Join(err, raise(here[1], here[3:], true)); err != nil {
				return err
			}
			for _, prefix := range there[3:] {
				ip, _, _ := net.ParseCIDR(prefix)
				err = errors.Join(err, netlink.NeighSet(&netlink.Neigh{LinkIndex: link.Attrs().Index, IP: ip, HardwareAddr: mac(1 - i), State: netlink.NUD_PERMANENT}))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// addVXLAN writes its own request: the library has neither "ttl inherit" nor "df set".
func addVXLAN(name string, mac net.HardwareAddr, from, to string, ttl uint8) error {
	local, err1 := netip.ParseAddr(from)
	remote, err2 := netip.ParseAddr(to)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	request := nl.NewNetlinkRequest(unix.RTM_NEWLINK, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK)
	request.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
	request.AddData(nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(name)))
	request.AddData(nl.NewRtAttr(unix.IFLA_ADDRESS, mac))
	request.AddData(nl.NewRtAttr(unix.IFLA_MTU, nl.Uint32Attr(1430)))
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, []byte("vxlan"))
	data := info.AddRtAttr(unix.IFLA_INFO_DATA, nil)
	data.AddRtAttr(unix.IFLA_VXLAN_ID, nl.Uint32Attr(100))
	data.AddRtAttr(unix.IFLA_VXLAN_PORT, nl.BEUint16Attr(4789))
	data.AddRtAttr(unix.IFLA_VXLAN_DF, []byte{1})
	if ttl == 0 {
		data.AddRtAttr(unix.IFLA_VXLAN_TTL_INHERIT, nil)
	} else {
		data.AddRtAttr(unix.IFLA_VXLAN_TTL, []byte{ttl})
	}
	localKind, remoteKind := unix.IFLA_VXLAN_LOCAL6, unix.IFLA_VXLAN_GROUP6
	if local.Is4() {
		localKind, remoteKind = unix.IFLA_VXLAN_LOCAL, unix.IFLA_VXLAN_GROUP
	}
	data.AddRtAttr(localKind, local.AsSlice())
	data.AddRtAttr(remoteKind, remote.AsSlice())
	request.AddData(info)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}
