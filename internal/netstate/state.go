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
	// RuleMarks has every packet mark bit that some "ip rule" looks at.
	RuleMarks uint32
}

// Loopback is the index of the loopback interface in every namespace.
const Loopback = 1

// Link is a network interface.
type Link struct {
	VXLAN           *VXLAN
	Master          uint32
	Index, MTU      uint32
	Name            string
	AltNames        []string
	MAC             []byte
	Running, Bridge bool
	// InVRF is set for a VRF device and for its members.
	InVRF                bool
	Forwards4, Forwards6 bool
	// Addresses are the usable ones, primary first.
	Addresses []netip.Addr
}

// VXLAN is the setting of a VXLAN device. Either address may be absent.
type VXLAN struct {
	VNI           uint32
	Port          uint16
	Local, Remote netip.Addr
}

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
}

// Neighbor is an entry of the ARP table or the neighbour cache.
type Neighbor struct {
	Link    uint32
	Address netip.Addr
	MAC     []byte
	State   icmpext.State
}

// Query describes a packet to the routing table. Without an arrival
// interface it is one that the router itself sends.
type Query struct {
	Packet        icmpext.Packet
	Arrival, Mark uint32
}

// What a look-up can say in place of a route.
var (
	ErrNoRoute     = errors.New("no route")
	ErrUnreachable = errors.New("unreachable route")
	ErrProhibited  = errors.New("prohibited route")
	// ErrDropped is a packet that the kernel would drop without a word.
	ErrDropped = errors.New("not forwarded")
)
