// Package identity is the one rule for whether two replies come from the same
// router, what to call it, and in what order routers are listed.
package identity

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/natural"
)

// dummy is what a router with no IPv4 address answers from (RFC 7600).
var dummy = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// Shared reports whether an address is known to say nothing of who uses it. A
// link-local one is unique only on its link.
func Shared(a netip.Addr) bool { return a == dummy || a.IsLinkLocalUnicast() && a.Zone() == "" }

// Router is what replies have shown of who sent them.
type Router struct {
	// Node is what the router calls itself. It decides wherever both sides have it.
	Node icmpext.Node
	// Underlay is set for a router beneath a tunnel. The rest is then the head-end's.
	Underlay icmpext.Node
	// Addresses are those that it answered from, in order.
	Addresses []netip.Addr
}

// Of returns what one reply shows.
func Of(from netip.Addr, e *icmpext.Extensions) Router {
	return Router{Node: e.Node, Underlay: Underlay(e), Addresses: []netip.Addr{from}}
}

// Underlay returns the router beneath a tunnel that a reply is about, or the zero Node.
func Underlay(e *icmpext.Extensions) icmpext.Node {
	if e.Underlay.Node != (icmpext.Node{}) {
		return e.Underlay.Node
	}
	return icmpext.Node{Address: e.Underlay.Incoming.Address}
}

// Named reports whether the router sent a node object.
func (r Router) Named() bool { return r.Node != icmpext.Node{} }

// InTunnel reports whether the router is beneath a tunnel.
func (r Router) InTunnel() bool { return r.Underlay != icmpext.Node{} }

// compareNodes goes by every field that both have. Routers may share a name, such
// as an image's default, and a router has an address in each family.
func compareNodes(a, b icmpext.Node) (same, known bool) {
	byName := !a.Name.IsZero() && !b.Name.IsZero()
	byAddress := a.Address.IsValid() && a.Address.BitLen() == b.Address.BitLen()
	return (!byName || a.Name == b.Name) && (!byAddress || a.Address == b.Address), byName || byAddress
}

// compare reports whether the two may be one router, and whether that is shown.
func (r Router) compare(other Router) (alike, shown bool) {
	same, known := compareNodes(r.Node, other.Node)
	if r.InTunnel() || other.InTunnel() {
		beneath, knownBeneath := compareNodes(r.Underlay, other.Underlay)
		alike = same && beneath && knownBeneath
		return alike, alike
	}
	if known {
		return same, same
	}
	for _, a := range r.Addresses {
		if slices.Contains(other.Addresses, a) {
			alike, shown = true, shown || !Shared(a)
		}
	}
	return alike, shown
}

// Alike reports whether nothing tells the two apart. That is the test for replies
// at one distance.
func (r Router) Alike(other Router) bool {
	alike, _ := r.compare(other)
	return alike
}

// Same reports whether the two are shown to be one router, wherever they answered.
// An address that many routers share does not show it.
func (r Router) Same(other Router) bool {
	_, shown := r.compare(other)
	return shown
}

// Add takes in what another reply of the same router shows.
func (r *Router) Add(reply Router) {
	r.Node = icmpext.Node{Name: cmp.Or(r.Node.Name, reply.Node.Name), Address: cmp.Or(r.Node.Address, reply.Node.Address)}
	r.Underlay = cmp.Or(r.Underlay, reply.Underlay)
	for _, a := range reply.Addresses {
		if at, known := slices.BinarySearchFunc(r.Addresses, a, netip.Addr.Compare); !known {
			r.Addresses = slices.Insert(r.Addresses, at, a)
		}
	}
}

// Find returns the index of a reply's sender among the routers of one hop, or -1.
// One router may send both named and plain replies, as when it is past its rate
// limit. unclear is set for a plain reply that several could have sent.
func Find[T any](routers []T, of func(T) Router, reply Router) (index int, unclear bool) {
	index = -1
	for i, candidate := range routers {
		r := of(candidate)
		alike, shown := r.compare(reply)
		switch {
		case !alike:
		case reply.Named() && r.Named():
			return i, false
		case !reply.Named() && (index >= 0 || r.Named() && !shown):
			return -1, true
		case index < 0 && (shown || !reply.Named()):
			index = i
		}
	}
	return index, false
}

// NodeLabel is a node's name, or else its address, or else "".
func NodeLabel(n icmpext.Node) string {
	if n.Name.IsZero() && n.Address.IsValid() {
		return n.Address.String()
	}
	return n.Name.String()
}

// Label is what to call the router in a sentence. It may hold any text.
func (r Router) Label() string {
	switch {
	case r.InTunnel():
		return "underlay " + NodeLabel(r.Underlay)
	case r.Named() || len(r.Addresses) == 0:
		return NodeLabel(r.Node)
	}
	return r.Addresses[0].String()
}

// Compare orders the routers of a hop, so that they are listed alike in every run.
func (r Router) Compare(other Router) int {
	return cmp.Or(orderNodes(r.Underlay, other.Underlay), orderNodes(r.Node, other.Node), slices.CompareFunc(r.Addresses, other.Addresses, netip.Addr.Compare))
}

func orderNodes(a, b icmpext.Node) int {
	return cmp.Or(compareNames(a.Name, b.Name), a.Address.Compare(b.Address))
}

func compareNames(a, b icmpext.Name) int { return natural.Compare(a.String(), b.String()) }

// CompareInterfaces orders the interfaces of a router.
func CompareInterfaces(a, b icmpext.Interface) int {
	return cmp.Or(compareNames(a.Name, b.Name), cmp.Compare(a.Index, b.Index), a.Address.Compare(b.Address))
}

// CompareWays orders one router's replies by their ways through it.
func CompareWays(a, b *icmpext.Extensions) int {
	return cmp.Or(CompareInterfaces(a.Incoming, b.Incoming), CompareInterfaces(a.IncomingSub, b.IncomingSub),
		CompareInterfaces(a.Outgoing, b.Outgoing), CompareInterfaces(a.OutgoingSub, b.OutgoingSub), CompareInterfaces(a.NextHop, b.NextHop))
}

// SameWay reports whether two replies name the same node, and the same way through it.
func SameWay(a, b *icmpext.Extensions) bool {
	return a.Node == b.Node && a.Incoming == b.Incoming && a.IncomingSub == b.IncomingSub &&
		a.Outgoing == b.Outgoing && a.OutgoingSub == b.OutgoingSub && a.NextHop == b.NextHop && Underlay(a) == Underlay(b)
}

// InterfaceLabel is an interface's name, or else its address or its index. It is empty if none is known.
func InterfaceLabel(i icmpext.Interface) string {
	switch {
	case !i.Name.IsZero():
		return i.Name.String()
	case i.Address.IsValid():
		return i.Address.String()
	case i.Index != 0:
		return fmt.Sprint("#", i.Index)
	}
	return ""
}
