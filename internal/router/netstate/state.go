// Package netstate reads the router's links, addresses and policy rules, says
// when they change, and looks up routes. Routes are never mirrored, since a
// router may hold a million.
package netstate

import (
	"errors"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
)

// State is the router at one moment.
type State struct {
	Hostname string
	Links    map[uint32]*Link
	// VRFs holds the index of each VRF device, and Tunnels each tunnel device.
	VRFs    []uint32
	Tunnels []*Link
	// RuleMarks has every packet mark bit that some "ip rule" looks at.
	RuleMarks uint32
	// PolicyRouted is set where more than its destination may decide a packet's route.
	PolicyRouted bool

	owned  map[ownAddress]bool
	marked map[Marking][]*Link
}

type ownAddress struct {
	vrf     uint32
	address netip.Addr
}

// Owns reports whether a unicast address is the router's own in a VRF.
func (s *State) Owns(vrf uint32, a netip.Addr) bool { return s.owned[ownAddress{vrf, a}] }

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
	Index, MTU            uint32
	Name                  string
	AltNames              []string
	MAC                   []byte
	Running, PointToPoint bool
	// Bridged is set for a bridge and for a link on one, and Carries where another lies on this.
	Bridged, Carries bool
	// VRF is the index of the VRF device, which is in its own VRF, or else zero.
	VRF                  uint32
	Forwards4, Forwards6 bool
	// Addresses are the usable ones, primary first.
	Addresses []netip.Addr
	Tunnel    *Tunnel
	// Members are the lowest bridge ports and bond members beneath the link.
	Members []uint32
	// Spread says how the link picks among them.
	Spread Spread
}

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
	// Fragment is set for a first fragment, whose ports routing does not see.
	Fragment bool
}

// What a look-up can say in place of a route.
var (
	ErrNoRoute     = errors.New("no route")
	ErrUnreachable = errors.New("unreachable route")
	ErrProhibited  = errors.New("prohibited route")
	// ErrDropped is a packet that the kernel would drop without a word.
	ErrDropped = errors.New("not forwarded")
)
