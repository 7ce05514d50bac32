package netstate

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// portVLANs is the VLANs of a bridge's port, or of the bridge itself.
type portVLANs struct {
	all, untagged []uint16
	byVNI         map[uint32]uint16
}

// mapTenants fills in [Tunnel.Tenants].
func (s *State) mapTenants(links []netlink.Link) error {
	type vlan struct {
		bridge int
		id     uint16
	}
	filtering := map[int]bool{}
	for _, l := range links {
		if bridge, ok := l.(*netlink.Bridge); ok && bridge.VlanFiltering != nil && *bridge.VlanFiltering {
			filtering[bridge.Index] = true
		}
	}
	isTunnelPort := func(l netlink.Link) bool {
		return filtering[l.Attrs().MasterIndex] && s.Links[uint32(l.Attrs().Index)].Tunnel != nil
	}
	if !slices.ContainsFunc(links, isTunnelPort) {
		return nil
	}
	ports, err := readVLANs()
	if err != nil {
		return fmt.Errorf("reading the VLANs of bridges: %w", err)
	}

	vrfs, vlansOf := map[vlan][]uint32{}, map[int][]vlan{}
	for _, l := range links {
		a := l.Attrs()
		if tagged, ok := l.(*netlink.Vlan); ok && a.NetNsID < 0 && filtering[a.ParentIndex] {
			vlansOf[a.Index] = []vlan{{a.ParentIndex, uint16(tagged.VlanId)}}
		}
		for _, id := range ports[a.Index].untagged {
			if filtering[a.Index] {
				vlansOf[a.Index] = append(vlansOf[a.Index], vlan{a.Index, id})
			}
		}
	}
	for _, l := range links {
		a := l.Attrs()
		link, in := s.Links[uint32(a.Index)], vlansOf[a.Index]
		if l.Type() == "macvlan" && a.NetNsID < 0 { // as for an anycast gateway
			in = vlansOf[a.ParentIndex]
		}
		// Every bridge is in VLAN 1 unless told otherwise, whether or not it routes.
		if routes := l.Type() != "bridge" || link.VRF != 0 || len(link.Addresses) > 0; routes {
			for _, v := range in {
				vrfs[v] = append(vrfs[v], link.VRF)
			}
		}
	}
	for _, l := range links {
		if !isTunnelPort(l) {
			continue
		}
		a := l.Attrs()
		t, port := s.Links[uint32(a.Index)].Tunnel, ports[a.Index]
		t.Tenants = map[uint32][]uint32{}
		if t.External {
			for vni, id := range port.byVNI {
				t.Tenants[vni] = vrfs[vlan{a.MasterIndex, id}]
			}
			continue
		}
		for _, id := range port.all {
			t.Tenants[t.ID] = append(t.Tenants[t.ID], vrfs[vlan{a.MasterIndex, id}]...)
		}
	}
	return nil
}

// readVLANs asks for itself, because the library does not say which port a VNI belongs to.
func readVLANs() (map[int]portVLANs, error) {
	header, ports := [unix.SizeofIfInfomsg]byte{unix.AF_BRIDGE}, map[int]portVLANs{}
	request := nlattr.AppendUint32(header[:], unix.IFLA_EXT_MASK, uint32(nl.RTEXT_FILTER_BRVLAN))
	err := nlattr.Dump(unix.NETLINK_ROUTE, unix.RTM_GETLINK, request, func(_ uint16, body []byte) error {
		index := int(nl.DeserializeIfInfomsg(body).Index)
		port := ports[index]
		port.add(nlattr.Find(body[unix.SizeofIfInfomsg:], unix.IFLA_AF_SPEC))
		ports[index] = port
		return nil
	})
	if errors.Is(err, nlattr.ErrInterrupted) { // by a change that will have the state read again
		err = nil
	}
	return ports, err
}

func (p *portVLANs) add(b []byte) {
	for kind, v := range nlattr.All(b) {
		switch {
		case kind == nl.IFLA_BRIDGE_VLAN_INFO && len(v) >= 4:
			flags, id := native.Uint16(v), native.Uint16(v[2:])
			if p.all = append(p.all, id); flags&nl.BRIDGE_VLAN_INFO_UNTAGGED != 0 {
				p.untagged = append(p.untagged, id)
			}
		case kind == nl.IFLA_BRIDGE_VLAN_TUNNEL_INFO:
			p.addVNIs(v)
		}
	}
}

// addVNIs reads one entry of the map. The kernel sends a run of VLANs with
// consecutive VNIs as its first and its last.
func (p *portVLANs) addVNIs(b []byte) {
	var vni uint32
	var id, flags uint16
	for kind, v := range nlattr.All(b) {
		switch {
		case kind == nl.IFLA_BRIDGE_VLAN_TUNNEL_ID && len(v) >= 4:
			vni = native.Uint32(v)
		case kind == nl.IFLA_BRIDGE_VLAN_TUNNEL_VID && len(v) >= 2:
			id = native.Uint16(v)
		case kind == nl.IFLA_BRIDGE_VLAN_TUNNEL_FLAGS && len(v) >= 2:
			flags = native.Uint16(v)
		}
	}
	if p.byVNI == nil {
		p.byVNI = map[uint32]uint16{}
	}
	p.byVNI[vni] = id
	for flags&nl.BRIDGE_VLAN_INFO_RANGE_END != 0 && id > 1 && p.byVNI[vni-1] == 0 {
		vni, id = vni-1, id-1
		p.byVNI[vni] = id
	}
}
