// Package topology gives plain and multipath traces one shape, routers and the
// links between them, for drawing and comparing.
package topology

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/trace"
)

// Router is a node with the replies that came from it.
type Router struct {
	trace.Node
	Replies []trace.Responder
}

// Identity returns who the router is.
func (r *Router) Identity() identity.Router {
	who := identity.Router{Node: icmpext.Node{Name: icmpext.NameOf(r.Name), Address: r.NodeAddress}, Underlay: r.Underlay, Addresses: r.Addresses}
	if len(r.Replies) > 0 && !who.Node.Address.IsValid() { // a graph that was saved without it
		who.Node.Address = r.Replies[0].Extensions.Node.Address
	}
	return who
}

func identityOf(reply *trace.Responder) identity.Router {
	return identity.Of(reply.Address, &reply.Extensions)
}

// InTunnel reports whether the router is beneath a tunnel.
func (r *Router) InTunnel() bool { return r.Underlay != (icmpext.Node{}) }

// Map is the routers and links of one trace.
type Map struct {
	// Routers is in order of distance.
	Routers []*Router
	Links   []trace.Link
	// Unplaced holds the replies that belong to no router of the path, such as
	// the error with which a router gives up on its next hop, or asks for a
	// smaller probe. They have no ID.
	Unplaced []*Router

	byID map[string]*Router
	from map[string][]trace.Link
}

// Router returns the router with an ID, or nil.
func (m *Map) Router(id string) *Router { return m.byID[id] }

// From returns the ways out of a router.
func (m *Map) From(r *Router) []trace.Link { return m.from[r.ID] }

// Subject returns the objects about the router at which a probe ended: for a
// probe that ended beneath a tunnel, that is not the one that replied.
func Subject(r trace.Responder) icmpext.Router {
	u := r.Extensions.Underlay
	if u.IsZero() {
		return r.Extensions.Router
	}
	if u.Node == (icmpext.Node{}) { // its first object then only names the node
		u.Node.Address, u.Incoming.Address = u.Incoming.Address, netip.Addr{}
	}
	return u
}

// Of returns the map of a trace.
func Of(result trace.Result) *Map {
	m := &Map{byID: map[string]*Router{}, from: map[string][]trace.Link{}}
	if result.Graph != nil {
		m.adopt(result)
	} else {
		m.derive(result)
	}
	for _, hop := range result.Hops {
		if hop.TooBig != nil {
			m.Unplaced = append(m.Unplaced, gather(hop.TTL, []trace.Responder{*hop.TooBig})...)
		}
	}
	for _, l := range m.Links {
		m.from[l.From] = append(m.from[l.From], l)
	}
	return m
}

func (m *Map) add(r *Router) { m.Routers, m.byID[r.ID] = append(m.Routers, r), r }

func (m *Map) adopt(result trace.Result) {
	at := map[int][]*Router{}
	for _, n := range result.Graph.Nodes {
		r := &Router{Node: n}
		m.add(r)
		at[n.TTL] = append(at[n.TTL], r)
	}
	m.Links = result.Graph.Links
	for _, hop := range result.Hops {
		var rest []trace.Responder
		for _, reply := range hop.Responders {
			if i, _ := identity.Find(at[hop.TTL], (*Router).Identity, identityOf(&reply)); i >= 0 {
				at[hop.TTL][i].Replies = append(at[hop.TTL][i].Replies, reply)
			} else {
				rest = append(rest, reply)
			}
		}
		m.Unplaced = append(m.Unplaced, gather(hop.TTL, rest)...)
	}
}

// gather sorts the replies of one hop by router. Named replies go first, as a
// router that is past its rate limit also sends plain ones.
func gather(ttl int, replies []trace.Responder) (routers []*Router) {
	var known []identity.Router
	for _, named := range []bool{true, false} {
		for _, reply := range replies {
			sender := identityOf(&reply)
			if sender.Named() != named {
				continue
			}
			i, _ := identity.Find(known, func(r identity.Router) identity.Router { return r }, sender)
			if i < 0 {
				i, known, routers = len(known), append(known, identity.Router{}), append(routers, &Router{})
			}
			who := &known[i]
			who.Add(sender)
			routers[i].Node = trace.Node{TTL: ttl, Name: who.Node.Name.String(), NodeAddress: who.Node.Address, Addresses: who.Addresses, Underlay: who.Underlay}
			routers[i].Replies = append(routers[i].Replies, reply)
		}
	}
	slices.SortStableFunc(routers, func(a, b *Router) int { return a.Identity().Compare(b.Identity()) })
	return routers
}

// UnsteadyFrom returns the TTL from which one flow took several paths, or 0.
func UnsteadyFrom(result trace.Result) int {
	for _, f := range result.Findings {
		if f.Kind == trace.PerPacket {
			return f.TTL
		}
	}
	return 0
}

// derive joins the hops of one flow in their order.
func (m *Map) derive(result trace.Result) {
	var previous []*Router
	unsteady := UnsteadyFrom(result)
	for _, hop := range result.Hops {
		var next []*Router
		for _, r := range gather(hop.TTL, hop.Responders) {
			if slices.ContainsFunc(previous, r.givesUpFor) {
				m.Unplaced = append(m.Unplaced, r)
				continue
			}
			r.ID = fmt.Sprint("n", len(m.Routers)+1)
			m.add(r)
			next = append(next, r)
		}
		if len(next) == 0 {
			continue
		}
		// Where packets are balanced one by one, the order of hops shows no link.
		steady := unsteady == 0 || hop.TTL < unsteady
		for _, from := range previous {
			m.leave(from, next, steady && (len(previous) == 1 || len(next) == 1))
		}
		previous = next
	}
	for _, from := range previous {
		// At the last hop that was probed, nothing is known of what lies behind.
		if from.TTL < result.Hops[len(result.Hops)-1].TTL {
			m.leave(from, nil, false)
		}
	}
}

// givesUpFor reports whether r is only the router before it, answering for a
// next hop that it lists as unresolved.
func (r *Router) givesUpFor(before *Router) bool {
	reply := r.Replies[0]
	return reply.Reason() == icmpext.HostUnreachable && !r.InTunnel() && r.Identity().Alike(before.Identity()) &&
		slices.ContainsFunc(before.ways(), func(l trace.Link) bool { return l.Dead() && !l.NotFollowed })
}

// leave adds a router's links. With several routers on both sides, their order
// says nothing, and only a next hop shows which leads to which.
func (m *Map) leave(from *Router, next []*Router, certain bool) {
	if !slices.ContainsFunc(from.Replies, func(r trace.Responder) bool { return r.Reason() == icmpext.TimeExceeded }) {
		return
	}
	ways := from.ways()
	for _, way := range ways {
		if way.NotFollowed || len(next) == 0 {
			m.Links = append(m.Links, way)
			continue
		}
		if way.Dead() {
			way.State = 0 // from before the neighbour answered
		}
		for _, to := range next {
			claimed := slices.ContainsFunc(ways, func(l trace.Link) bool { return !l.NotFollowed && to.has(l.NextHop) })
			if to.has(way.NextHop) || certain && !claimed {
				way.To, way.Incoming = to.ID, to.arrival(way.NextHop)
				m.Links = append(m.Links, way)
			}
		}
	}
}

func (r *Router) has(a netip.Addr) bool {
	return a.IsValid() && slices.ContainsFunc(r.Replies, func(reply trace.Responder) bool { return hasAddress(reply, a) })
}

func hasAddress(reply trace.Responder, a netip.Addr) bool {
	s := Subject(reply)
	return s.Incoming.Address == a || s.Node.Address == a || reply.Address == a && reply.Extensions.Underlay.IsZero()
}

// arrival returns the interface that a link ends on, if the replies show one.
func (r *Router) arrival(nextHop netip.Addr) (in icmpext.Interface) {
	several := false
	for _, reply := range r.Replies {
		s := Subject(reply)
		this := cmp.Or(s.Incoming, s.IncomingSub)
		if nextHop.IsValid() && this.Address == nextHop {
			return this
		}
		several = several || !in.IsZero() && !this.IsZero() && this != in
		in = cmp.Or(in, this)
	}
	if several {
		return icmpext.Interface{}
	}
	return in
}

// ways returns the ways out that the flow took, then the others that the router lists.
func (r *Router) ways() (ways []trace.Link) {
	for _, reply := range r.Replies {
		s := Subject(reply)
		way := trace.Link{From: r.ID, Outgoing: cmp.Or(s.Outgoing, s.OutgoingSub), NextHop: s.NextHop.Address}
		if Named(way) && !slices.Contains(ways, way) {
			ways = append(ways, way)
		}
	}
	if len(ways) == 0 { // the list does not say which was taken
		return []trace.Link{{From: r.ID}}
	}
	for _, reply := range r.Replies {
		for _, member := range reply.Extensions.Multipath.Members {
			way := trace.Link{From: r.ID, Outgoing: member.Interface, NextHop: member.NextHop, State: member.State, NotFollowed: true}
			if i := slices.IndexFunc(ways, func(l trace.Link) bool { return SameWay(l, way) }); i >= 0 {
				ways[i].State = cmp.Or(ways[i].State, member.State)
				continue
			}
			// Unless a probe failed to cross it, an incomplete entry may be one caught while it resolves.
			if way.State == icmpext.StateIncomplete {
				way.State = 0
			}
			if Named(way) {
				ways = append(ways, way)
			}
		}
	}
	return ways
}

// Named reports whether a router said anything of a way out.
func Named(l trace.Link) bool { return !l.Outgoing.IsZero() || l.NextHop.IsValid() }

// SameWay reports whether two links leave a router alike, in all that both show.
func SameWay(a, b trace.Link) bool {
	same, known := SameInterface(a.Outgoing, b.Outgoing)
	if a.NextHop.IsValid() && b.NextHop.IsValid() {
		return a.NextHop == b.NextHop && (same || !known)
	}
	return same
}

// SameInterface compares by the most telling field that both have, if there is one.
func SameInterface(a, b icmpext.Interface) (same, known bool) {
	switch {
	case !a.Name.IsZero() && !b.Name.IsZero():
		return a.Name == b.Name, true
	case a.Index != 0 && b.Index != 0:
		return a.Index == b.Index, true
	case a.Address.IsValid() && b.Address.IsValid():
		return a.Address == b.Address, true
	}
	return false, false
}
