package netstate

import (
	"slices"

	"github.com/vishvananda/netlink"
)

// stacking is which links lie directly beneath which.
type stacking struct {
	*State
	details map[uint32]netlink.Link
	lower   map[uint32][]uint32
}

// stack fills in each link's VRF and members, and each tunnel's overlays.
func (s *State) stack(links []netlink.Link) {
	k := stacking{s, map[uint32]netlink.Link{}, map[uint32][]uint32{}}
	for _, l := range links {
		k.details[uint32(l.Attrs().Index)] = l
	}
	var routed []*Link
	for _, l := range links {
		a := l.Attrs()
		link, master := s.Links[uint32(a.Index)], uint32(a.MasterIndex)
		if parent := s.parentOf(l); parent != nil {
			k.lower[link.Index] = []uint32{parent.Index}
			parent.Carries = true
		}
		switch {
		case k.bundles(master):
			if link.Bundle = InBond; k.details[master].Type() == "bridge" {
				link.Bundle = InBridge
			}
			k.lower[master] = append(k.lower[master], link.Index)
			continue
		case s.Links[master] != nil && s.Links[master].IsVRF():
			link.VRF = master
		}
		routed = append(routed, link)
	}
	for _, link := range routed {
		k.descend(link, link.Index)
	}
}

// parentOf returns the link that a VLAN or a macvlan lies on, or nil.
func (s *State) parentOf(l netlink.Link) *Link {
	if a := l.Attrs(); (l.Type() == "vlan" || l.Type() == "macvlan") && a.NetNsID < 0 {
		return s.Links[uint32(a.ParentIndex)]
	}
	return nil
}

func (k *stacking) bundles(index uint32) bool {
	l := k.details[index]
	return l != nil && (l.Type() == "bridge" || l.Type() == "bond")
}

// descend finds and returns the members beneath a link that is at or beneath top.
func (k *stacking) descend(top *Link, index uint32) (members []uint32) {
	top.Spread = max(top.Spread, spreadOf(k.details[index]))
	top.Bridged = top.Bridged || k.details[index].Type() == "bridge"
	link := k.Links[index]
	top.AboveTunnel = top.AboveTunnel || link.Tunnel != nil
	top.OnSwitch = top.OnSwitch || link.OnSwitch
	if t := link.Tunnel; t != nil && !slices.Contains(t.Overlays, top.VRF) {
		t.Overlays = append(t.Overlays, top.VRF)
	}
	for _, lower := range k.lower[index] {
		beneath := k.descend(top, lower)
		if beneath == nil && k.bundles(index) && !k.bundles(lower) {
			beneath = []uint32{lower}
		}
		members = append(members, beneath...)
	}
	link.Members = members
	return members
}

func spreadOf(l netlink.Link) Spread {
	if member, ok := l.Attrs().Slave.(*netlink.BondSlave); ok && member.QueueId != 0 {
		return ByChance // the queue that a packet came in on picks the member
	}
	bond, ok := l.(*netlink.Bond)
	switch {
	case l.Type() == "macvlan":
		return ByChance // a frame for a sibling crosses no member
	case !ok || bond.Mode == netlink.BOND_MODE_ACTIVE_BACKUP:
		return ByMAC
	case bond.Mode != netlink.BOND_MODE_BALANCE_XOR && bond.Mode != netlink.BOND_MODE_802_3AD:
		return ByChance
	case bond.XmitHashPolicy == netlink.BOND_XMIT_HASH_POLICY_ENCAP3_4:
		return ByChance // it reuses the hash of the card that received the packet
	case bond.XmitHashPolicy == netlink.BOND_XMIT_HASH_POLICY_LAYER2:
		return ByMAC
	}
	return ByHeaders
}
