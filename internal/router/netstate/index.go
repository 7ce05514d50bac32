package netstate

import (
	"net/netip"
	"slices"
)

// index finds links by a key that several may share.
type index[K comparable] map[K][]*Link

func (x index[K]) add(key K, l *Link) {
	if !slices.Contains(x[key], l) {
		x[key] = append(x[key], l)
	}
}

// NewState returns a state with the links given, and no tunnels.
func NewState(links ...*Link) *State {
	s := &State{Links: map[uint32]*Link{}, byName: index[string]{}, byMAC: index[string]{}, byAddress: index[netip.Addr]{}}
	for _, l := range links {
		s.Links[l.Index] = l
		s.eachName(l, index[string].add)
		for _, a := range l.Addresses {
			s.byAddress.add(a.Addr, l)
		}
	}
	return s
}

func (s *State) eachName(l *Link, change func(index[string], string, *Link)) {
	change(s.byMAC, string(l.MAC), l)
	change(s.byName, l.Name, l)
	for _, name := range l.AltNames {
		change(s.byName, name, l)
	}
}

// WithName returns the links that have a name, or an alternative one.
func (s *State) WithName(name []byte) []*Link { return s.byName[string(name)] }

// WithMAC returns the links that have a hardware address.
func (s *State) WithMAC(mac []byte) []*Link { return s.byMAC[string(mac)] }

// WithAddress returns the links that have an IP address.
func (s *State) WithAddress(a netip.Addr) []*Link { return s.byAddress[a] }

// Owns reports whether a unicast address is the router's own in a VRF.
func (s *State) Owns(vrf uint32, a netip.Addr) bool {
	return !a.IsMulticast() && slices.ContainsFunc(s.byAddress[a], func(l *Link) bool { return l.VRF == vrf })
}
