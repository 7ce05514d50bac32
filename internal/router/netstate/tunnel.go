package netstate

import "net/netip"

// Encapsulation is a kind of tunnel.
type Encapsulation uint8

// The encapsulations. GRETAP is GRE with Ethernet inside.
const (
	VXLAN Encapsulation = iota + 1
	GENEVE
	GRE
	GRETAP
	IPinIP
)

// Marking is what a tunnel's packets are known by, beside their addresses.
type Marking struct {
	Encapsulation Encapsulation
	// ID is a VNI or a GRE key.
	ID   uint32
	Port uint16
	// External is set, in place of an ID, for a device that is told the ID and
	// the far end of each packet.
	External bool
}

// Tunnel is the setting of a tunnel device. Either address may be absent.
type Tunnel struct {
	Marking
	Local, Remote netip.Addr
	// Lower is the link that the device is bound to, or zero. Its VRF is the underlay.
	Lower uint32
	// Overlays holds the VRF of each IP interface that sends into the tunnel.
	Overlays []uint32
	// Tenants narrows that down for a port of a VLAN-aware bridge. For each ID
	// that belongs to a VLAN, it holds the VRFs that have an interface in the VLAN.
	Tenants map[uint32][]uint32
}

// FarEnd is the other end of a tunnel, and the ID that is sent to it.
type FarEnd struct {
	Address netip.Addr
	ID      uint32
}

// TunnelsMarked returns the tunnel devices that have a marking.
func (s *State) TunnelsMarked(m Marking) []*Link { return s.marked[m] }
