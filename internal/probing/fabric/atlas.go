// Package fabric turns the paths of many flows into links, and into the other parts
// that can fail: routers and bundles. It does no I/O.
package fabric

import (
	"cmp"
	"math/bits"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// Step is what a router said about one flow, in eight bytes. The zero Step is silence.
type Step struct{ entry, exit int32 }

// sender is who a reply says that it is from.
type sender struct {
	from           netip.Addr
	node, underlay icmpext.Node
}

func (s sender) identity() identity.Router {
	return identity.Router{Node: s.node, Underlay: s.underlay, Addresses: []netip.Addr{s.from}}
}

// entry is how a flow came into a router.
type entry struct {
	sender int32
	port   int32 // the interface and member that it named, or 0
	total  int   // of the router's equal-cost paths, or 0
}

// side is one end of a cable, as its router names it.
type side struct {
	through, member icmpext.Interface
	nextHop         netip.Addr
}

// table numbers distinct values from 1. The zero value has number 0.
type table[T comparable] struct {
	numbers map[T]int32
	values  []T
}

func (t *table[T]) number(value T) int32 {
	if t.numbers == nil {
		var zero T
		t.numbers, t.values = map[T]int32{zero: 0}, []T{zero}
	}
	n, known := t.numbers[value]
	if !known {
		n = int32(len(t.values))
		t.numbers[value], t.values = n, append(t.values, value)
	}
	return n
}

func (t *table[T]) at(n int32) (value T) {
	if n == 0 {
		return value
	}
	return t.values[n]
}

// Atlas holds each distinct thing that routers have said once, since thousands of
// flows repeat them. The zero value is ready.
type Atlas struct {
	senders table[sender]
	entries table[entry]
	sides   table[side]
	// fullest is the most objects that a reply from each address has had.
	fullest map[origin]int
}

// origin is as much of a sender as a reply without objects shows.
type origin struct {
	from netip.Addr
	ttl  int
}

// Step records the reply to a probe of some TTL.
func (a *Atlas) Step(ttl int, r *probing.Reply) Step {
	e, said := r.Extensions, &r.Extensions.Router
	from := sender{from: r.From, node: e.Node, underlay: identity.Underlay(e)}
	total := int(e.Multipath.Total)
	if !e.Underlay.IsZero() {
		said, total = &e.Underlay, 0
	}
	in := a.sides.number(side{through: said.Incoming, member: said.IncomingSub})
	s := Step{
		entry: a.entries.number(entry{a.senders.number(from), in, total}),
		exit:  a.sides.number(side{said.Outgoing, said.OutgoingSub, said.NextHop.Address}),
	}
	if a.fullest == nil {
		a.fullest = map[origin]int{}
	}
	a.fullest[a.origin(ttl, s)] = max(a.fullest[a.origin(ttl, s)], a.objects(s))
	return s
}

func (a *Atlas) sender(s Step) sender { return a.senders.at(a.entries.at(s.entry).sender) }

func (a *Atlas) origin(ttl int, s Step) origin { return origin{a.sender(s).from, ttl} }

func (a *Atlas) objects(s Step) int {
	in, out := a.sides.at(a.entries.at(s.entry).port), a.sides.at(s.exit)
	var set uint
	for i, absent := range [...]bool{a.sender(s).node == icmpext.Node{}, in.through.IsZero(), in.member.IsZero(), out.through.IsZero(), out.member.IsZero(), !out.nextHop.IsValid()} {
		if !absent {
			set |= 1 << i
		}
	}
	return bits.OnesCount(set)
}

// Bare reports whether a step has no objects though others from its address have.
// Past its rate limit, the daemon leaves the answer to the kernel.
func (a *Atlas) Bare(ttl int, s Step) bool {
	return s != Step{} && a.objects(s) == 0 && a.fullest[a.origin(ttl, s)] > 0
}

// NextHop returns the address that a step's router sends the flow to, if it says.
func (a *Atlas) NextHop(s Step) netip.Addr { return a.sides.at(s.exit).nextHop }

// Fuller returns the step that says more, or else the first.
func (a *Atlas) Fuller(s, other Step) Step {
	if s == (Step{}) || other != (Step{}) && a.objects(other) > a.objects(s) {
		return other
	}
	return s
}

// Diverge reports whether two steps of one flow, at one TTL, show different ways.
// It goes further than [evidence.Diverge], to the members of bundles.
func (a *Atlas) Diverge(s, other Step) bool {
	differ := func(i, j int32) bool {
		x, y := a.sides.at(i), a.sides.at(j)
		return both(x.through, y.through) || both(x.member, y.member) || both(x.nextHop, y.nextHop)
	}
	return !a.sender(s).identity().Alike(a.sender(other).identity()) || differ(s.exit, other.exit) || differ(a.entries.at(s.entry).port, a.entries.at(other.entry).port)
}

// both reports whether two values are both known, and differ.
func both[T comparable](x, y T) bool {
	var unknown T
	return x != y && x != unknown && y != unknown
}

// address is what to call a router by, for flows that came to it by one entry.
func (s sender) address() netip.Addr {
	if s.underlay != (icmpext.Node{}) {
		return s.underlay.Address
	}
	return cmp.Or(s.from, s.node.Address)
}

// named reports whether the sender is the same whichever interface a flow comes in by.
// A head-end names a plain router beneath its tunnel by the address that it answered from.
func (s sender) named() bool {
	if s.underlay != (icmpext.Node{}) {
		return !s.underlay.Name.IsZero()
	}
	return s.node != icmpext.Node{}
}
