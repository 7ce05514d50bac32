// Package netstate reads the router's links, addresses and policy rules, follows
// their changes, and looks up routes. Routes are never mirrored, since a router
// may hold a million.
package netstate

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
)

// State is the router. A [Watcher] keeps its links, addresses and rules up to
// date, but not how the links are stacked, nor the tunnels: those need a new [Read].
type State struct {
	Hostname string
	Links    map[uint32]*Link
	// VRFs holds the index of each VRF device, and Tunnels each tunnel device.
	VRFs    []uint32
	Tunnels []*Link
	Rules   Rules
	// HasSwitch is set where some link is a port of a switching chip.
	HasSwitch bool
	// Version changes whenever anything else does, or a nexthop object.
	Version uint64
	// TunnelsMoved is set once a tunnel may serve other VRFs than were read.
	TunnelsMoved bool

	byName, byMAC index[string]
	byAddress     index[netip.Addr]
	marked        map[Marking][]*Link
}

// Rules is what the "ip rule" lists look at.
type Rules struct {
	// Selective is set where more than its destination may decide a packet's route.
	Selective bool
	// BySource is set where some rule looks at the source address.
	BySource bool
	// Hidden is set where a rule looks at what a look-up cannot be told, such as a tunnel's ID.
	Hidden bool
	// Marks has every packet mark bit that some rule looks at.
	Marks uint32
	// Users holds the first and the last user ID of each range.
	Users [][2]uint32
}

// TellApart reports whether some rule matches the packets of one user and not the other's.
func (r Rules) TellApart(a, b uint32) bool {
	return slices.ContainsFunc(r.Users, func(u [2]uint32) bool { return (u[0] <= a && a <= u[1]) != (u[0] <= b && b <= u[1]) })
}

// NameOf returns a link's name, which is empty if there is no such link.
func (s *State) NameOf(index uint32) string {
	if l := s.Links[index]; l != nil {
		return l.Name
	}
	return ""
}

// Loopback is the index of the loopback interface in every namespace.
const Loopback = 1

// Link is a network interface.
type Link struct {
	Index, MTU                uint32
	Name                      string
	AltNames                  []string
	MAC                       []byte
	Up, Running, PointToPoint bool
	// Bridged is set for a bridge and for a link on one, and Carries where another lies on this.
	Bridged, Carries bool
	// VRF is the index of the VRF device, which is in its own VRF, or else zero.
	VRF                  uint32
	Forwards4, Forwards6 bool
	// Addresses are the usable ones, primary first.
	Addresses []Address
	Tunnel    *Tunnel
	// Members are the lowest bridge ports and bond members beneath the link.
	Members []uint32
	// Spread says how the link picks among them.
	Spread Spread
	// Bundle says what the link is itself a member of.
	Bundle Bundle
	// AboveTunnel is set for a tunnel, and for a link with one beneath it.
	AboveTunnel bool
	// OnSwitch is set where the link, or one beneath it, is a port of a switching chip.
	OnSwitch bool
	// HasXDP is set where a program sees its packets first, and may forward them.
	HasXDP bool
	// Master is the bridge, bond or VRF that it has been given to, or 0.
	Master uint32
}

// Bundle is a kind of link that has members.
type Bundle uint8

// The kinds. The zero value is none.
const (
	InBridge Bundle = iota + 1
	InBond
)

// IsVRF reports whether the link is a VRF device.
func (l *Link) IsVRF() bool { return l.VRF == l.Index }

// Spread is what decides the member that a packet leaves by.
type Spread uint8

// The spreads, each less predictable than the one before.
const (
	ByMAC Spread = iota
	ByHeaders
	ByChance
)

// Route is what the routing table has for one packet.
type Route struct {
	// Paths holds the live next hops.
	Paths []Path
	// Source is the preferred source address, if the route has one.
	Source netip.Addr
	// Offloaded is set where a chip forwards by the route.
	Offloaded bool
}

// Path is one next hop of a route.
type Path struct {
	Link uint32
	// Gateway is absent where the destination is on the link.
	Gateway netip.Addr
	// Encapsulated is set where the packet leaves inside another.
	Encapsulated bool
	// FirstSegment and LastSegment belong to an SRv6 path.
	FirstSegment, LastSegment netip.Addr
	// Far is where the path tells an external tunnel device to send.
	Far FarEnd
}

// Neighbor is an entry of the ARP table or the neighbour cache.
type Neighbor struct {
	Link    uint32
	Address netip.Addr
	MAC     []byte
	State   icmpext.State
}

// Query describes a packet to the routing table. Without an arrival
// interface it is one that the router itself sends, in the VRF given.
type Query struct {
	Packet             icmpext.Packet
	Arrival, VRF, Mark uint32
	// FlowLabel is heeded from Linux 6.14.
	FlowLabel uint32
	// Fragment is set for a first fragment, whose ports routing does not see.
	Fragment bool
}

// ErrNotUnicast is a look-up's answer for a packet that is for this router, or is to be dropped.
var ErrNotUnicast = errors.New("not forwarded")
