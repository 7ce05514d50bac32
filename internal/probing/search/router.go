package search

import (
	"fmt"
	"slices"

	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/fabric"
)

// A router's only link in, or only link out, has the same flows as all its links on the
// other side. The router's own answers tell on which side of it the loss is.

// side is of a router.
type side uint8

const (
	unknownSide side = iota
	inward
	onward
)

// routerAt returns the TTL of such a router on the first flow of a fault, or 0, and the side that the fault's link is on.
func (a *analysis) routerAt(f blame.Fault) (int, side) {
	c := a.Culprit(f.Parts)
	if c.Router < 0 || c.Unavoidable || len(c.Links) != 1 || f.Lost == f.Sent {
		return 0, unknownSide
	}
	switch ttl := slices.Index(a.Route[f.Flows[0]], c.Links[0]); c.Router {
	case a.Links[c.Links[0]].To:
		return ttl + 1, inward
	case a.Links[c.Links[0]].From:
		return ttl, onward
	}
	return 0, unknownSide
}

// lossySide returns what the test of a fault's router showed, and whether it was made.
func (s *Search) lossySide(f blame.Fault) (shown side, tested bool) {
	ttl, _ := s.latest.routerAt(f)
	for _, flow := range s.latest.pick(f.Flows) {
		if shown, tested := s.lossySides[question{flow, ttl}]; tested {
			return shown, true
		}
	}
	return unknownSide, false
}

func (s *Search) untestedRouters() (faults []blame.Fault) {
	for i, f := range s.latest.loss.Faults {
		ttl, _ := s.latest.routerAt(f)
		if _, tested := s.lossySide(f); s.finished(i) && ttl != 0 && !tested {
			faults = append(faults, f)
		}
	}
	return faults
}

func (s *Search) testRouters() {
	if !s.explored && s.timeLeft() > s.o.Time/2 {
		return
	}
	for _, fault := range s.untestedRouters() {
		flows := s.latest.pick(fault.Flows)
		ttl, _ := s.latest.routerAt(fault)
		shown := unknownSide
		// Each flow's errors may have a way back of their own, so all take part.
		switch found := s.findLossyStretch(flows, fault.Loss, stretch{ttl - 1, ttl + 1}); ttl {
		case found.from:
			shown = onward
		case found.to:
			shown = inward
		}
		s.lossySides[question{flows[0], ttl}] = shown
	}
}

// lossyPart names a router in place of its one link, if that link is shown to be innocent.
func (s *Search) lossyPart(fault blame.Fault) finding {
	a := s.latest
	found := a.placed(fault)
	_, own := a.routerAt(fault)
	shown, _ := s.lossySide(fault)
	if own == unknownSide || shown == own || len(fault.Rivals) > 0 {
		return found
	}
	router := found.Culprit.Router
	name := a.Nodes[router].Label()
	switch {
	case shown == onward:
		found.Culprit = fabric.Culprit{Router: router, Whole: true, Links: a.LinksWhere(func(l *fabric.Link) bool { return l.From == router })}
		found.where = fmt.Sprintf("in router %s, on all %d of its links onward", name, len(found.Culprit.Links))
	case shown == inward && a.loss.Unplaced == nil: // or else the answers may have been lost on their way back
		found.Culprit = fabric.Culprit{Router: router, Whole: true, Links: a.linksInto(router)}
		found.where = fmt.Sprintf("at %s, whichever way flows come to it", name)
	case shown == inward || a.mayBeOneCable(found.Culprit):
		a.addLinksInward(&found)
	}
	return found
}

func (a *analysis) linksInto(router int) []int {
	return a.LinksWhere(func(l *fabric.Link) bool { return l.To == router })
}

// mayBeOneCable reports whether a culprit leaves what seems a router, but may be the
// address of one interface. The links into that are then one cable, with the same flows.
func (a *analysis) mayBeOneCable(c fabric.Culprit) bool {
	return c.Router >= 0 && len(c.Links) == 1 && a.Links[c.Links[0]].From == c.Router && !a.Nodes[c.Router].Named() && len(a.Nodes[c.Router].Addresses) == 1
}

// addLinksInward widens a finding from a router's only link out to its links in.
func (a *analysis) addLinksInward(f *finding) {
	c := &f.Culprit
	f.where = fmt.Sprintf("on %s, or on every way into %s (no flow tells them apart)", a.Label(c.Links[0]), a.Nodes[c.Router].Label())
	c.Links = append(a.linksInto(c.Router), c.Links...)
}

// placedByFlows is for the faults that no router's answers are tested for.
func (a *analysis) placedByFlows(fault blame.Fault) finding {
	found := a.placed(fault)
	if a.mayBeOneCable(found.Culprit) {
		a.addLinksInward(&found)
	}
	return found
}
