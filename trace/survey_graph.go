package trace

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// vertex is a node while the graph is drawn.
type vertex struct {
	identity.Router
	ttl, order int
	// router is nil for one that only gave final replies.
	router *evidence.Router
	links  []edge
}

// drawing makes a graph of a survey's evidence. A link needs a flow that was seen
// at both of its ends.
type drawing struct {
	*survey
	vertices []*vertex
	byRouter map[*evidence.Router]*vertex
	byEnd    map[*evidence.Path]*vertex
	endTTL   map[*evidence.Path]int
}

// describe fills in a result.
func (s *survey) describe(result *Result) {
	d := &drawing{survey: s, byRouter: map[*evidence.Router]*vertex{}, byEnd: map[*evidence.Path]*vertex{}, endTTL: map[*evidence.Path]int{}}
	d.addVertices()
	for _, v := range d.vertices {
		if v.router != nil && s.explored[v.router] && v.ttl < s.o.MaxTTL {
			d.addLinks(v)
		}
	}
	tested := slices.Concat(s.blackHoles(), s.loop, d.gaveUp())
	if ttl := s.unsteadyAt(); ttl != 0 {
		d.dropLinksFrom(ttl)
		tested = slices.Concat(s.loop, []Finding{perPacket(ttl)})
	}
	likely, others := s.suspects()
	result.Hops, result.Graph = d.hops(), d.graph()
	result.Graph.Complete = s.certain && d.allFollowed() && len(tested)+len(likely)+len(others) == 0 && !s.spent()
	result.Reached = s.arrival() != nil
	if s.targetLimits {
		tested = append(tested, targetLimit(result.Distance(), s.o))
	}
	result.Findings = findings(result, tested...)
}

func (d *drawing) addVertices() {
	for _, r := range d.Routers() {
		if len(r.Paths) > 0 || d.unsteadyAt() != 0 {
			d.byRouter[r] = &vertex{Router: r.Router, ttl: r.TTL, router: r}
			d.vertices = append(d.vertices, d.byRouter[r])
		}
	}
	ended := keep(d.Paths, func(p *evidence.Path) bool { return p.End != nil })
	slices.SortStableFunc(ended, func(a, b *evidence.Path) int { return a.End.TTL - b.End.TTL })
	for _, p := range slices.Concat(keep(ended, d.endIsMeasured), keep(ended, func(p *evidence.Path) bool { return !d.endIsMeasured(p) })) {
		d.addEnd(p)
	}
	slices.SortStableFunc(d.vertices, func(a, b *vertex) int { return cmp.Or(a.ttl-b.ttl, a.Compare(b.Router)) })
	for i, v := range d.vertices {
		v.order = i + 1
	}
}

// addEnd places a flow's final reply. One whose distance is in doubt ends no link,
// and is left out if its sender is in the graph.
func (d *drawing) addEnd(p *evidence.Path) {
	sender, ttl := evidence.Identity(p.End.Reply), p.End.TTL
	if d.endTTL[p] = ttl; gaveUp(p) {
		return
	}
	if !d.endIsMeasured(p) && slices.ContainsFunc(d.vertices, func(v *vertex) bool { return v.router == nil && v.Alike(sender) }) {
		d.endTTL[p] = p.Before(ttl)
		return
	}
	here := slices.DeleteFunc(slices.Clone(d.vertices), func(v *vertex) bool { return v.ttl != ttl })
	v := &vertex{ttl: ttl}
	if i, _ := identity.Find(here, func(v *vertex) identity.Router { return v.Router }, sender); i >= 0 {
		v, here[i].Addresses = here[i], slices.Clone(here[i].Addresses)
	} else {
		d.vertices = append(d.vertices, v)
	}
	if v.Add(sender); d.endIsMeasured(p) {
		d.byEnd[p] = v
	}
}

// gaveUp reports whether a flow ends with a router that could not resolve its next
// hop, and so answers for the hop after it.
func gaveUp(p *evidence.Path) bool {
	if p.End == nil || p.End.Reply.Reason() != icmpext.HostUnreachable || !p.End.Reply.Extensions.Underlay.IsZero() {
		return false
	}
	for ttl := p.End.TTL - 1; ttl > 0; ttl-- {
		if r := p.At(ttl).Router; r != nil {
			return r.Alike(evidence.Identity(p.End.Reply))
		}
	}
	return false
}

// gaveUp gives the findings of routers that list no paths.
func (d *drawing) gaveUp() (found []Finding) {
	for _, p := range keep(d.Paths, gaveUp) {
		if r := p.At(p.Before(p.End.TTL)).Router; r != nil && d.listed[r] == nil {
			found = append(found, deadEnd(hopsOf(p.Replies()[:p.End.TTL+1], d.o.FirstTTL))...)
		}
	}
	return found
}

func (d *drawing) allFollowed() bool {
	for _, v := range d.vertices {
		if v.router != nil && d.listed[v.router] == nil {
			return false
		}
		for _, e := range v.links {
			if e.NotFollowed || e.distance() != v.ttl+1 && (e.to != nil || !unresolved(e.State)) {
				return false
			}
		}
	}
	return true
}

func (d *drawing) graph() *Graph {
	g := &Graph{Nodes: []Node{}, Links: []Link{}}
	id := func(v *vertex) string { return fmt.Sprint("n", v.order) }
	for _, v := range d.vertices {
		g.Nodes = append(g.Nodes, Node{ID: id(v), TTL: v.ttl, Name: v.Node.Name.String(), NodeAddress: v.Node.Address, Addresses: v.Addresses, Underlay: v.Underlay})
		for i, e := range v.links {
			// A probe that a known router left unanswered does not make another path.
			unlisted := i >= len(d.listed[v.router])
			if unlisted && e.distance() > v.ttl+1 && !e.silent && v.leadsTo(e.to, map[*vertex]bool{}) {
				continue
			}
			if e.From = id(v); e.to != nil {
				e.To = id(e.to)
			}
			g.Links = append(g.Links, e.Link)
		}
	}
	return g
}

// hops gathers the probes by TTL, without those that went past the end of their path.
func (d *drawing) hops() []Hop {
	furthest, ends := 0, map[*probing.Flow]int{}
	for p, ttl := range d.endTTL {
		furthest, ends[p.Flow] = max(furthest, ttl), ttl
	}
	if n := len(d.vertices); n > 0 {
		furthest = max(furthest, d.vertices[n-1].ttl)
	}
	var byTTL [][]*probing.Probe
	for _, p := range d.Probes {
		if end, ended := ends[p.Flow]; ended && p.TTL > end || p.TTL > furthest && len(ends) > 0 {
			continue
		}
		for len(byTTL) <= p.TTL {
			byTTL = append(byTTL, nil)
		}
		byTTL[p.TTL] = append(byTTL[p.TTL], p)
	}
	hops := []Hop{}
	for ttl := d.o.FirstTTL; ttl < len(byTTL); ttl++ {
		hops = append(hops, newHop(ttl, byTTL[ttl]...))
	}
	return hops
}
