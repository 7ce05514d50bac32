package search

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/fabric"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

// finding is a fault while it is put into words.
type finding struct {
	Fault
	// The message is what, where, the figures, and any doubt.
	what, where, figures, doubt string
	flows                       []int
}

// findings returns every fault that is certain.
func (s *Search) findings() []finding {
	if s.unsteady != 0 {
		return nil
	}
	all := slices.Concat(s.lossFindings(), s.largeFindings(), s.slowFindings())
	slices.SortStableFunc(all, func(x, y finding) int {
		if len(x.Culprit.Links) == 0 || len(y.Culprit.Links) == 0 {
			return len(y.Culprit.Links) - len(x.Culprit.Links)
		}
		return s.latest.CompareLinks(x.Culprit.Links[0], y.Culprit.Links[0])
	})
	return all
}

// placed returns the finding for a fault that follows some parts.
func (a *analysis) placed(f blame.Fault) finding {
	found := finding{Fault: Fault{Direction: Forward, Culprit: a.Culprit(slices.Concat(f.Parts, f.Rivals))}, flows: f.Flows}
	found.where = a.Where(found.Culprit)
	switch {
	case len(f.Rivals) > 0:
		found.where += " (the run ended before it could tell which)"
	case len(found.Culprit.Links) > 1 && !found.Culprit.Whole:
		found.where += " (no flow tells them apart)"
	case found.Culprit.Router >= 0 && !found.Culprit.Whole && a.Nodes[found.Culprit.Router].Named():
		found.where += ", or in " + a.Nodes[found.Culprit.Router].Label() + " itself"
	case f.Partial:
		found.where += ", for only some of its flows, as on one member of a bundle"
	}
	return found
}

// stray returns the finding for flows that suffer and share no link of their own. Until
// every link is decided, they may yet turn out to.
func (s *Search) stray(flows []int) finding {
	a := s.latest
	found := finding{Fault: Fault{Direction: Return}, flows: flows}
	found.where = fmt.Sprintf("on the way back, for %d of %d flows that share no link of their own", len(flows), len(a.flows))
	hidesRouters := slices.ContainsFunc(flows, func(i int) bool {
		_, arrives := s.reach(a.flows[i])
		return !arrives
	})
	const fewestToCompare = 3
	if !s.concluded || hidesRouters || len(flows) < fewestToCompare || len(a.Links) == len(a.Route[flows[0]]) {
		found.Direction = Unknown
		found.where = fmt.Sprintf("for %d of %d flows, on the way back or on a link that does not show", len(flows), len(a.flows))
	}
	return found
}

func (s *Search) lossFindings() (found []finding) {
	a := s.latest
	add := func(f finding, loss blame.Loss) {
		f.Kind, f.what, f.figures = Loss, "loss", fabric.Figures(loss)
		if f.Loss = loss; loss.Lost == loss.Sent {
			f.Kind, f.what, f.figures = BlackHole, "black hole", fmt.Sprintf("all %s probes of %d flows vanish", fabric.Count(loss.Sent), len(loss.Flows))
			if refusal := a.flows[loss.Flows[0]].refusal; refusal != nil {
				f.figures = fmt.Sprintf("all %s probes fail, and %s reports %s", fabric.Count(loss.Sent), refusal.From, refusal.Reason())
			}
		}
		found = append(found, f)
	}
	for i, fault := range a.loss.Faults {
		switch unavoidable := a.Culprit(fault.Parts).Unavoidable; {
		case !a.named(i):
		case unavoidable && s.paceTest.outcome == untested && fault.Lost < fault.Sent:
		case unavoidable && fault.Partial:
			add(s.stray(fault.Flows), fault.Loss)
		case unavoidable:
			add(s.common(fault.Loss), fault.Loss)
		case fault.Lost == fault.Sent:
			add(a.blackHole(fault), fault.Loss)
		default:
			add(s.lossyPart(fault), fault.Loss)
		}
	}
	if dead := a.loss.Dead; dead != nil && s.outlasted(*dead) {
		add(s.stray(dead.Flows), *dead)
	}
	switch u := a.loss.Unplaced; {
	case u == nil || s.paceTest.outcome == untested: // it may be a rate limit
	case s.inOneSpell(u.Flows):
		add(finding{Fault: Fault{Direction: Unknown}, flows: u.Flows, where: "for a while, on flows that share no link of their own"}, u.Loss)
	case u.Uneven:
		add(s.stray(u.Flows), u.Loss)
	default:
		add(s.common(u.Loss), u.Loss)
	}
	return found
}

// inOneSpell reports whether some flows lost probes in one or two rounds, and hardly any in the others.
func (s *Search) inOneSpell(indexes []int) bool {
	const evidence = 7
	flows, rounds := s.latest.pick(indexes), make([]count, len(s.rounds))
	for i, r := range s.rounds {
		for _, sample := range r.samples {
			if slices.Contains(flows, sample.flow) {
				rounds[i] = rounds[i].plus(count{sample.sent, sample.lost})
			}
		}
	}
	slices.SortFunc(rounds, func(x, y count) int { return y.lost - x.lost })
	var spell, rest count
	for i, c := range rounds {
		if i < 2 {
			spell = spell.plus(c)
		} else {
			rest = rest.plus(c)
		}
	}
	return spell.exceeds(rest) >= evidence && rest.rate() < spell.rate()/8
}

// outlasted reports whether flows have been dead too long for a rate limit to explain it.
func (s *Search) outlasted(dead blame.Loss) bool {
	return s.concluded || dead.Sent >= deadProbes && !s.targetLimits
}

// blackHole leaves out the links that the dead flows are known to have crossed.
func (a *analysis) blackHole(fault blame.Fault) finding {
	last := map[int]bool{}
	for _, flow := range fault.Flows {
		last[a.Route[flow][len(a.Route[flow])-1]] = true
	}
	found := a.placed(fault)
	vanishAtOnce := !slices.ContainsFunc(fault.Flows, func(i int) bool { return a.Nodes[a.Links[a.Route[i][len(a.Route[i])-1]].To].Role != fabric.Void })
	if !vanishAtOnce {
		return found
	}
	if a.flows[fault.Flows[0]].refusal == nil {
		found.doubt = ", there or behind a router that never answers"
	}
	links := slices.Collect(maps.Keys(last))
	// A router that does not answer may not have been reached, if the flows all went one way to it.
	for link := range last {
		route := a.Route[a.flowsOf[link][0]]
		for i := len(route) - 1; i > 0 && a.Nodes[a.Links[route[i]].From].Role == fabric.Silent; i-- {
			if !slices.ContainsFunc(a.flowsOf[link], func(flow int) bool { return !slices.Contains(a.Route[flow], route[i-1]) }) {
				links = append(links, route[i-1])
			}
		}
	}
	found.Culprit = a.Culprit(links)
	if found.where = "on " + a.List(found.Culprit.Links, "and"); len(found.Culprit.Links) > len(last) {
		found.where = a.Where(found.Culprit)
	}
	return found
}

// common returns the finding for loss that all the flows to some targets have alike.
func (s *Search) common(loss blame.Loss) finding {
	a := s.latest
	found := finding{Fault: Fault{Direction: Unknown}, flows: loss.Flows}
	if s.paceTest.outcome == unclear {
		found.where = "on all flows for a while, which may have been a rate limit"
		return found
	}
	flow, within := loss.Flows[0], stretch{0, math.MaxInt}
	if p := s.placingOf(loss); p != nil && slices.Contains(a.flows, p.flow) {
		flow, within = slices.Index(a.flows, p.flow), p.stretch
	}
	links, common, own := a.stretchOf(flow, within)
	suspects := slices.DeleteFunc(slices.Clone(links), func(link int) bool { return !a.Parts[link].Unavoidable })
	switch {
	case !common:
		found.Direction, found.where = Return, "on the way back, for all flows alike"
	case !own:
		found.Culprit = a.Culprit(links)
		found.where = a.Where(found.Culprit) + ", in one direction or the other"
	case len(suspects) > 0:
		found.where = "for all flows alike, on the way back or on what they all cross (" + a.List(suspects, "and") + ")"
	default:
		found.where = "for all flows alike, on the way back or in a router that they all cross"
	}
	return found
}

func (s *Search) largeFindings() (found []finding) {
	a := s.latest
	add := func(f finding, loss blame.Loss) {
		f.Kind, f.what = MTU, "large packets vanish"
		f.figures = fmt.Sprintf("%d flows lose every probe of %s bytes, and no error says so", len(loss.Flows), fabric.Count(a.flows[loss.Flows[0]].largest()))
		if witness := s.sized(loss); witness != nil {
			size := s.sizes[witness]
			f.MTU, f.what = size.mtu, fmt.Sprintf("packets over %s bytes vanish", fabric.Count(size.mtu))
			f.figures = fmt.Sprintf("%d flows lose every one, and no error says so", len(loss.Flows))
			if s.ignoresLarge(witness) {
				return
			}
			s.narrow(&f, witness)
		}
		found = append(found, f)
	}
	for _, fault := range a.large.Faults {
		if fault.Shown {
			add(a.placedByFlows(fault), fault.Loss)
		}
	}
	if u := a.large.Dead; u != nil {
		add(finding{Fault: Fault{Direction: Unknown}, flows: u.Flows, where: "on the way there or back"}, *u)
	}
	return found
}

// ignoresLarge reports whether it is the target that drops padded probes, as a firewall may.
func (s *Search) ignoresLarge(f *flow) bool { return s.sizes[f].mtu < leastMTU }

// narrow keeps to the links between the last hop that large probes reach and the first that they do not.
func (s *Search) narrow(f *finding, witness *flow) {
	a := s.latest
	last, _ := s.reach(witness)
	within := s.sizes[witness].stretch
	if a.loss.Dead != nil { // the errors about large probes may have taken a way back that is dead
		within.to = last + 1
	}
	links, _, _ := a.stretchOf(slices.Index(a.flows, witness), within)
	// An Echo Reply is as large as its request.
	mayBeReply := s.prober.Protocol == socket.ICMP && within.to > last
	if f.Direction == Forward {
		// Where the hops contradict the flows, the hops have seen more.
		agreed := slices.DeleteFunc(slices.Clone(links), func(link int) bool { return !slices.Contains(f.Culprit.Links, link) })
		if len(links) == 0 || len(agreed) == len(f.Culprit.Links) || f.Culprit.Whole {
			return
		}
		if len(agreed) > 0 {
			links = agreed
		}
	} else if mayBeReply || len(links) == 0 {
		return
	}
	f.Direction, f.Culprit = Forward, a.Culprit(links)
	f.where = a.Where(f.Culprit)
}

func (s *Search) slowFindings() (found []finding) {
	a := s.latest
	add := func(f finding, flows []*flow) {
		extras := make([]time.Duration, len(flows))
		for i, flow := range flows {
			extras[i] = flow.fastest - flow.target.fastest
		}
		slices.Sort(extras)
		millis := func(d time.Duration) float64 { return math.Round(d.Seconds()*1e4) / 10 }
		f.Kind, f.what, f.DelayMillis = Delay, "delay", millis(extras[len(extras)/2])
		f.figures = fmt.Sprintf("%v ms (%v-%v ms) more than the fastest path, over %d flows", f.DelayMillis, millis(extras[0]), millis(extras[len(extras)-1]), len(flows))
		found = append(found, f)
	}
	for _, fault := range a.slow.Faults {
		if fault.Shown && a.Culprit(fault.Parts).Unavoidable {
			add(s.stray(fault.Flows), a.pick(fault.Flows))
		} else if fault.Shown {
			add(a.placedByFlows(fault), a.pick(fault.Flows))
		}
	}
	if u := a.slow.Dead; u != nil {
		add(s.stray(u.Flows), a.pick(u.Flows))
	}
	return found
}

// complete gives a finding its message, and a few flows that show it.
func (s *Search) complete(f finding) Fault {
	const maxPorts = 4
	f.Message = fmt.Sprintf("%s %s: %s%s", f.what, f.where, f.figures, f.doubt)
	for _, flow := range s.latest.pick(f.flows) {
		if f.Target = cmp.Or(f.Target, flow.target.Address); flow.target.Address == f.Target && len(f.SourcePorts) < maxPorts {
			f.SourcePorts = append(f.SourcePorts, flow.SourcePort())
		}
	}
	return f.Fault
}
