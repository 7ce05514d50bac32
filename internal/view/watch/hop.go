package watch

import (
	"cmp"
	"slices"

	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/identity"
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
	identity.Router
	id int
}

// way is one responder, as a trace tells them apart.
type way struct {
	tally
	reply  trace.Responder // the latest
	router *router
	heard  int // the number of the round
}

func identityOf(r *trace.Responder) identity.Router { return identity.Of(r.Address, &r.Extensions) }

func sameWay(a, b *trace.Responder) bool {
	return a.Address == b.Address && header(a) == header(b) && identity.SameWay(&a.Extensions, &b.Extensions)
}

func header(r *trace.Responder) trace.ICMPHeader { return *cmp.Or(r.ICMP, &trace.ICMPHeader{}) }

// wayOf finds or adds the responder of a reply. former, which may be nil, is
// what the same flow last met here: it decides among routers that share an address.
func (s *record) wayOf(h *hop, reply trace.Responder, former *way) *way {
	i := slices.IndexFunc(h.ways, func(w *way) bool { return sameWay(&w.reply, &reply) })
	if i < 0 {
		w := &way{router: s.routerOf(h, identityOf(&reply), former)}
		if len(h.ways) == maxWays {
			oldest := slices.MinFunc(h.ways, func(a, b *way) int { return a.heard - b.heard })
			h.ways = slices.DeleteFunc(h.ways, func(w *way) bool { return w == oldest })
		}
		i, h.ways = len(h.ways), append(h.ways, w)
	}
	w := h.ways[i]
	list := w.reply.Extensions.Multipath
	evidence.MergePage(&list, reply.Extensions.Multipath)
	reply.Extensions.Multipath, reply.RTTMillis = list, nil
	w.reply, w.heard = reply, s.rounds
	return w
}

func (s *record) routerOf(h *hop, sender identity.Router, former *way) (r *router) {
	var routers []*router
	for _, w := range h.ways {
		if !slices.Contains(routers, w.router) {
			routers = append(routers, w.router)
		}
	}
	if former != nil && identityOf(&former.reply).Alike(sender) {
		r = former.router
	} else if i, _ := identity.Find(routers, func(r *router) identity.Router { return r.Router }, sender); i >= 0 {
		r = routers[i]
	} else {
		s.routers++
		r = &router{id: s.routers}
	}
	if len(r.Addresses) < maxWays {
		r.Add(sender)
	}
	return r
}
