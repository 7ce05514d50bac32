package watch

import (
	"cmp"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

// maxWays bounds the responders kept for a hop. The one heard least lately goes.
const maxWays = 256

// hop is all that the probes of one TTL have met.
type hop struct {
	tally
	ways []*way
	// silent counts the probes of flows that have never had an answer here.
	silent tally
}

// router is one line of the table. It may answer in several ways: from each of
// its addresses, or for each pair of interfaces.
type router struct {
	tally
	id int
}

// way is one responder, as a trace tells them apart.
type way struct {
	tally
	reply  trace.Responder // the latest
	router *router
	heard  int // the number of the round
}

func sameRouter(a, b *trace.Responder) bool {
	x, y, nameless := a.Extensions.Node, b.Extensions.Node, icmpext.Node{}
	if a.UnderlayNode() != b.UnderlayNode() {
		return false
	}
	if x != nameless && y != nameless {
		return x == y
	}
	return a.Address == b.Address // a router past its limit sends plain replies too
}

func sameWay(a, b *trace.Responder) bool {
	x, y := &a.Extensions, &b.Extensions
	return a.Address == b.Address && header(a) == header(b) && x.Node == y.Node && a.UnderlayNode() == b.UnderlayNode() &&
		x.Incoming == y.Incoming && x.IncomingSub == y.IncomingSub &&
		x.Outgoing == y.Outgoing && x.OutgoingSub == y.OutgoingSub && x.NextHop == y.NextHop
}

func header(r *trace.Responder) trace.ICMPHeader { return *cmp.Or(r.ICMP, &trace.ICMPHeader{}) }

// wayOf finds or adds the responder of a reply. former, which may be nil, is
// what the same flow last met here: it decides among routers that share an address.
func (s *Session) wayOf(h *hop, reply trace.Responder, former *way) *way {
	i := slices.IndexFunc(h.ways, func(w *way) bool { return sameWay(&w.reply, &reply) })
	if i < 0 {
		w := &way{}
		if former != nil && sameRouter(&former.reply, &reply) {
			w.router = former.router
		} else if j := slices.IndexFunc(h.ways, func(w *way) bool { return sameRouter(&w.reply, &reply) }); j >= 0 {
			w.router = h.ways[j].router
		} else {
			s.routers++
			w.router = &router{id: s.routers}
		}
		if len(h.ways) == maxWays {
			oldest := slices.MinFunc(h.ways, func(a, b *way) int { return a.heard - b.heard })
			h.ways = slices.DeleteFunc(h.ways, func(w *way) bool { return w == oldest })
		}
		i, h.ways = len(h.ways), append(h.ways, w)
	}
	w := h.ways[i]
	reply.Extensions.Multipath = withPage(w.reply.Extensions.Multipath, reply.Extensions.Multipath)
	reply.RTTMillis = nil
	w.reply, w.heard = reply, s.rounds
	return w
}

// withPage returns a router's list of paths with one more page of it. It leaves
// both as they are, since a Report may hold them.
func withPage(list, page icmpext.Multipath) icmpext.Multipath {
	if list.Total != page.Total {
		return page
	}
	members := slices.Concat(page.Members, list.Members)
	slices.SortStableFunc(members, func(a, b icmpext.Member) int { return cmp.Compare(a.Sequence, b.Sequence) })
	page.Members = slices.CompactFunc(members, func(a, b icmpext.Member) bool { return a.Sequence == b.Sequence })
	return page
}
