package netstate

import (
	"encoding/binary"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// tunnelOf returns nil for a link that is not a tunnel.
func tunnelOf(l netlink.Link) *Tunnel {
	lower := l.Attrs().ParentIndex
	tunnel := func(m Marking, local, remote []byte) *Tunnel {
		if m.External {
			m.ID = 0
		}
		t := &Tunnel{Marking: m, Local: addressOf(local), Remote: addressOf(remote)}
		if l.Attrs().NetNsID < 0 { // otherwise the index is another namespace's
			t.Lower = uint32(lower)
		}
		return t
	}
	switch l := l.(type) {
	case *netlink.Vxlan:
		lower = l.VtepDevIndex
		return tunnel(Marking{VXLAN, uint32(l.VxlanId), uint16(l.Port), l.FlowBased}, l.SrcAddr, l.Group)
	case *netlink.Geneve:
		return tunnel(Marking{GENEVE, l.ID, l.Dport, l.FlowBased}, nil, l.Remote)
	case *netlink.Gretun:
		return tunnel(Marking{Encapsulation: GRE, ID: l.OKey, External: l.FlowBased}, l.Local, l.Remote)
	case *netlink.Gretap:
		return tunnel(Marking{Encapsulation: GRETAP, ID: l.OKey, External: l.FlowBased}, l.Local, l.Remote)
	case *netlink.Iptun:
		return tunnel(Marking{Encapsulation: IPinIP, External: l.FlowBased}, l.Local, l.Remote)
	case *netlink.Sittun:
		return tunnel(Marking{Encapsulation: IPinIP}, l.Local, l.Remote)
	case *netlink.Ip6tnl:
		return tunnel(Marking{Encapsulation: IPinIP, External: l.FlowBased}, l.Local, l.Remote)
	}
	return nil
}

// indexTunnels finishes the tunnels, once every link has its VRF.
func (s *State) indexTunnels(links []netlink.Link) error {
	s.marked = map[Marking][]*Link{}
	for _, l := range s.Tunnels {
		s.marked[l.Tunnel.Marking] = append(s.marked[l.Tunnel.Marking], l)
	}
	return s.mapTenants(links)
}

// farEndOf reads a route's "encap ip" or "encap ip6".
func farEndOf(encapsulation []byte) (far FarEnd) {
	const id, destination = 1, 2 // LWTUNNEL_IP_ID and LWTUNNEL_IP_DST, and the same for IPv6
	for kind, v, rest := nlattr.Next(encapsulation); v != nil; kind, v, rest = nlattr.Next(rest) {
		switch {
		case kind == id && len(v) == 8:
			far.ID = uint32(binary.BigEndian.Uint64(v))
		case kind == destination:
			far.Address, _ = netip.AddrFromSlice(v)
		}
	}
	return far
}
