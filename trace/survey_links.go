package trace

import (
	"cmp"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// edge is a link, with its far end.
type edge struct {
	Link
	to *vertex
	// vouched is set if the far end has the next hop's address.
	vouched bool
	// silent is set if a hop between the two is shown not to answer.
	silent bool
}

// crossing returns the link that a flow shows from a router, if it was sent further.
func (d *drawing) crossing(r *evidence.Router, p *evidence.Path) (e edge, shown bool) {
	here := p.At(r.TTL)
	if p.At(r.TTL+1).Last == nil && p.At(r.TTL+1).Router == nil || p.At(r.TTL+1).Certain && p.At(r.TTL+1).Reply == nil {
		return e, false
	}
	if here.Reply != nil {
		e.Outgoing, e.NextHop = evidence.WayOut(here.Reply.Extensions), here.Reply.Extensions.NextHop.Address
	}
	for ttl := p.After(r.TTL); ttl != 0 && e.to == nil; ttl = p.After(ttl) {
		far := p.At(ttl)
		if e.to, e.Incoming = d.byRouter[far.Router], evidence.WayIn(far.Reply.Extensions); !far.Reply.Expired() {
			e.to = d.byEnd[p]
			break
		}
	}
	if e.to == nil && p.End != nil && !gaveUp(p) {
		return e, false
	}
	if e.to == nil || e.to.ttl <= r.TTL {
		e.to, e.Incoming = nil, icmpext.Interface{}
	}
	e.vouched, e.silent = d.vouchedFor(r, p), p.At(r.TTL+1).Silent
	return e, here.Reply != nil || here.Certain || e.vouched
}

// nearer orders links by their far ends, with no end last.
func nearer(a, b edge) int {
	if a.to == nil || b.to == nil {
		return cmp.Compare(b.distance(), a.distance())
	}
	return cmp.Or(a.to.order-b.to.order, trueFirst(!a.Incoming.IsZero(), !b.Incoming.IsZero()),
		identity.CompareInterfaces(a.Incoming, b.Incoming), trueFirst(a.vouched, b.vouched))
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func (e edge) distance() int {
	if e.to == nil {
		return 0
	}
	return e.to.ttl
}

func (d *drawing) addLinks(v *vertex) {
	r, members := v.router, d.listed[v.router]
	byMember, others := make([][]edge, len(members)), []edge(nil)
	for _, p := range r.Paths {
		e, shown := d.crossing(r, p)
		switch i := memberTaken(r, members, p); {
		case !shown:
		case i >= 0:
			byMember[i] = append(byMember[i], e)
		case e.to != nil || members == nil && d.dead[p]:
			others = append(others, e)
		}
	}
	for i, m := range members {
		e := edge{Link: Link{NotFollowed: true}}
		if len(byMember[i]) > 0 {
			e = slices.MinFunc(byMember[i], func(a, b edge) int { return cmp.Or(trueFirst(a.vouched, b.vouched), nearer(a, b)) })
		}
		e.Outgoing, e.NextHop, e.State = cmp.Or(m.Interface, e.Outgoing), m.NextHop, d.stateOf(r, i)
		if e.to != nil && unresolved(e.State) {
			e.State = 0 // from before the neighbour answered
		}
		v.links = append(v.links, e)
	}
	d.addUnlisted(v, others)
}

// addUnlisted adds the links that only their far ends show.
func (d *drawing) addUnlisted(v *vertex, crossings []edge) {
	slices.SortStableFunc(crossings, nearer)
	listed := len(v.links)
	for _, e := range crossings {
		// A plain reply may be from a router past its rate limit.
		same := func(other edge) bool {
			return other.to == e.to && (other.Incoming == e.Incoming || other.Incoming.IsZero() || e.Incoming.IsZero()) && (e.to != nil || other.Outgoing == e.Outgoing)
		}
		i := slices.IndexFunc(v.links, same)
		if i < 0 {
			v.links = append(v.links, e)
		} else if known := &v.links[i]; i >= listed {
			known.Outgoing, known.NextHop = cmp.Or(known.Outgoing, e.Outgoing), cmp.Or(known.NextHop, e.NextHop)
			known.silent = known.silent || e.silent
		}
	}
	for _, m := range v.router.List.Members {
		if listed == 0 && m.State == icmpext.StateFailed {
			v.links = slices.DeleteFunc(v.links, func(e edge) bool { return e.to == nil && e.NextHop == m.NextHop })
			v.links = append(v.links, edge{Link: Link{Outgoing: m.Interface, NextHop: m.NextHop, State: m.State}})
		}
	}
	if len(v.links) == 0 && slices.ContainsFunc(v.router.Paths, func(p *evidence.Path) bool { return p.At(v.ttl+1).Unanswered() && p.End == nil || gaveUp(p) }) {
		v.links = []edge{{}}
	}
}

// leadsTo reports whether links between neighbours lead from one vertex to another.
func (v *vertex) leadsTo(to *vertex, tried map[*vertex]bool) bool {
	if v == to || v.ttl >= to.ttl || tried[v] {
		return v == to
	}
	tried[v] = true
	return slices.ContainsFunc(v.links, func(e edge) bool { return e.distance() == v.ttl+1 && e.to.leadsTo(to, tried) })
}

// dropLinksFrom removes the links that rest on a flow keeping its way, once that
// has failed at a TTL. If only one router answered before it, its own links hold.
func (d *drawing) dropLinksFrom(ttl int) {
	from := ttl
	for from > d.o.FirstTTL && (len(d.At(from-1)) != 1 || len(unanswered(d.Paths, from-1)) > 0) {
		from--
	}
	for _, v := range d.vertices {
		v.links = slices.DeleteFunc(v.links, func(e edge) bool {
			return !e.vouched && (v.ttl >= from || v.ttl == from-1 && (e.distance() != from || !e.Outgoing.IsZero() || e.NextHop.IsValid()))
		})
		for _, to := range d.vertices {
			if v.router != nil && v.ttl == from-1 && to.ttl == from && !slices.ContainsFunc(v.links, func(e edge) bool { return e.to == to }) {
				v.links = append(v.links, edge{to: to})
			}
		}
		if d.listed[v.router] == nil {
			slices.SortStableFunc(v.links, nearer)
		}
	}
}
