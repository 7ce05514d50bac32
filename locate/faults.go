package locate

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/fabric"
)

// finding is a fault while it is put into words.
type finding struct {
	Fault
	culprit fabric.Culprit
	// The message is what, where, and then the figures.
	what, where, figures string
	flows                []int
}

// findings returns every fault that is certain.
func (s *search) findings() []finding {
	if s.unsteady != 0 {
		return nil
	}
	all := slices.Concat(s.lossFindings(), s.largeFindings(), s.slowFindings())
	slices.SortStableFunc(all, func(a, b finding) int {
		if len(a.culprit.Links) == 0 || len(b.culprit.Links) == 0 {
			return len(b.culprit.Links) - len(a.culprit.Links)
		}
		return s.view.CompareLinks(a.culprit.Links[0], b.culprit.Links[0])
	})
	return all
}

// placed returns the finding for a fault that follows some parts.
func (v *view) placed(f blame.Fault) finding {
	found := finding{Fault: Fault{Direction: Forward}, culprit: v.Culprit(slices.Concat(f.Parts, f.Rivals)), flows: f.Flows}
	found.where = v.Where(found.culprit)
	switch {
	case len(f.Rivals) > 0:
		found.where += " (the run ended before it could tell which)"
	case len(found.culprit.Links) > 1 && !found.culprit.Whole:
		found.where += " (no flow tells them apart)"
	case found.culprit.Router >= 0 && !found.culprit.Whole && v.Nodes[found.culprit.Router].Named():
		found.where += ", or in " + v.Nodes[found.culprit.Router].Label() + " itself"
	case f.Partial:
		found.where += ", for only some of its flows, as on one member of a bundle"
	}
	return found
}

// stray returns the finding for flows that suffer and share no link of their own. Until
// every link is decided, they may yet turn out to.
func (s *search) stray(flows []int) finding {
	v := s.view
	found := finding{Fault: Fault{Direction: Return}, flows: flows}
	found.where = fmt.Sprintf("on the way back, for %d of %d flows that share no link of their own", len(flows), len(v.flows))
	hidesRouters := slices.ContainsFunc(flows, func(i int) bool {
		_, arrives := s.reach(v.flows[i])
		return !arrives
	})
	if !s.concluded || hidesRouters || len(v.Links) == len(v.Route[flows[0]]) {
		found.Direction = Unknown
		found.where = fmt.Sprintf("for %d of %d flows, on the way back or on a link that does not show", len(flows), len(v.flows))
	}
	return found
}

func (s *search) lossFindings() (found []finding) {
	v := s.view
	add := func(f finding, loss blame.Loss) {
		f.Kind, f.what, f.figures = Loss, "loss", fabric.Figures(loss)
		f.LossPercent, f.LossInterval = fabric.RoundPercent(loss.Rate), [2]float64{fabric.RoundPercent(loss.Low), fabric.RoundPercent(loss.High)}
		if f.Sent, f.Lost = loss.Sent, loss.Lost; loss.Lost == loss.Sent {
			f.Kind, f.what, f.figures = BlackHole, "black hole", fmt.Sprintf("all %s probes of %d flows vanish", fabric.Count(loss.Sent), len(loss.Flows))
			if refusal := v.flows[loss.Flows[0]].refusal; refusal != nil {
				f.figures = fmt.Sprintf("all %s probes fail, and %s reports %s", fabric.Count(loss.Sent), refusal.From, refusal.Reason())
			}
		}
		found = append(found, f)
	}
	for i, fault := range v.loss.Faults {
		switch unavoidable := v.Culprit(fault.Parts).Unavoidable; {
		case !v.named(i):
		case unavoidable && s.paceTest.outcome == untested && fault.Lost < fault.Sent:
		case unavoidable && fault.Partial:
			add(s.stray(fault.Flows), fault.Loss)
		case unavoidable:
			add(s.common(fault.Loss), fault.Loss)
		case fault.Lost == fault.Sent:
			add(v.blackHole(fault), fault.Loss)
		default:
			add(s.lossyPart(fault), fault.Loss)
		}
	}
	if dead := v.loss.Dead; dead != nil && s.outlasted(*dead) {
		add(s.stray(dead.Flows), *dead)
	}
	switch u := v.loss.Unplaced; {
	case u == nil || s.paceTest.outcome == untested: // it may be a rate limit
	case u.Uneven:
		add(s.stray(u.Flows), u.Loss)
	default:
		add(s.common(u.Loss), u.Loss)
	}
	return found
}

// lossyPart names a router in place of the link into it, if that link is shown to be innocent.
func (s *search) lossyPart(fault blame.Fault) finding {
	v := s.view
	found := v.placed(fault)
	if shown, _ := s.forwardsBadly(fault); shown && len(fault.Rivals) == 0 {
		router := found.culprit.Router
		found.culprit = fabric.Culprit{Router: router, Whole: true, Links: v.LinksFrom(router)}
		found.where = fmt.Sprintf("in router %s, on all %d of its links onward", v.Nodes[router].Label(), len(found.culprit.Links))
	}
	return found
}

// outlasted reports whether flows have been dead too long for a rate limit to explain it.
func (s *search) outlasted(dead blame.Loss) bool {
	return s.concluded || dead.Sent >= deadProbes && !s.targetLimits
}

// blackHole leaves out the links that the dead flows are known to have crossed.
func (v *view) blackHole(fault blame.Fault) finding {
	last := map[int]bool{}
	for _, flow := range fault.Flows {
		last[v.Route[flow][len(v.Route[flow])-1]] = true
	}
	found := v.placed(fault)
	vanishAtOnce := !slices.ContainsFunc(fault.Flows, func(i int) bool { return v.Nodes[v.Links[v.Route[i][len(v.Route[i])-1]].To].Role != fabric.Void })
	if !vanishAtOnce {
		return found
	}
	links := slices.Collect(maps.Keys(last))
	// A router that does not answer may not have been reached, if the flows all went one way to it.
	for link := range last {
		route := v.Route[v.flowsOf[link][0]]
		for i := len(route) - 1; i > 0 && v.Nodes[v.Links[route[i]].From].Role == fabric.Silent; i-- {
			if !slices.ContainsFunc(v.flowsOf[link], func(flow int) bool { return !slices.Contains(v.Route[flow], route[i-1]) }) {
				links = append(links, route[i-1])
			}
		}
	}
	found.culprit = v.Culprit(links)
	if found.where = "on " + v.List(found.culprit.Links, "and"); len(found.culprit.Links) > len(last) {
		found.where = v.Where(found.culprit)
	}
	return found
}

// common returns the finding for loss that all the flows to some targets have alike.
func (s *search) common(loss blame.Loss) finding {
	v := s.view
	found := finding{Fault: Fault{Direction: Unknown}, flows: loss.Flows}
	if s.paceTest.outcome == unclear {
		found.where = "on all flows for a while, which may have been a rate limit"
		return found
	}
	flow, within := loss.Flows[0], stretch{0, math.MaxInt}
	if p := s.placingOf(loss); p != nil && slices.Contains(v.flows, p.flow) {
		flow, within = slices.Index(v.flows, p.flow), p.stretch
	}
	links, common, own := v.stretchOf(flow, within)
	suspects := slices.DeleteFunc(slices.Clone(links), func(link int) bool { return !v.Parts[link].Unavoidable })
	switch {
	case !common:
		found.Direction, found.where = Return, "on the way back, for all flows alike"
	case !own:
		found.culprit = v.Culprit(links)
		found.where = v.Where(found.culprit) + ", in one direction or the other"
	case len(suspects) > 0:
		found.where = "for all flows alike, on the way back or on what they all cross (" + v.List(suspects, "and") + ")"
	default:
		found.where = "for all flows alike, on the way back or in a router that they all cross"
	}
	return found
}

func (s *search) largeFindings() (found []finding) {
	v := s.view
	add := func(f finding, loss blame.Loss) {
		f.Kind, f.what = MTU, "large packets vanish"
		f.figures = fmt.Sprintf("%d flows lose every probe of %s bytes, and no error says so", len(loss.Flows), fabric.Count(v.flows[loss.Flows[0]].largest()))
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
	for _, fault := range v.large.Faults {
		if fault.Shown {
			add(v.placed(fault), fault.Loss)
		}
	}
	if u := v.large.Dead; u != nil {
		add(finding{Fault: Fault{Direction: Unknown}, flows: u.Flows, where: "on the way there or back"}, *u)
	}
	return found
}

// ignoresLarge reports whether it is the target that drops padded probes, as a firewall may.
func (s *search) ignoresLarge(f *flow) bool { return s.sizes[f].mtu < leastMTU }

// narrow keeps to the links between the last hop that large probes reach and the first that they do not.
func (s *search) narrow(f *finding, witness *flow) {
	v := s.view
	links, _, _ := v.stretchOf(slices.Index(v.flows, witness), s.sizes[witness].stretch)
	last, _ := s.reach(witness)
	// An Echo Reply is as large as its request.
	mayBeReply := s.kind.protocol == "icmp" && s.sizes[witness].to > last
	if f.Direction == Forward {
		links = slices.DeleteFunc(slices.Clone(links), func(link int) bool { return !slices.Contains(f.culprit.Links, link) })
		if len(links) == 0 || len(links) == len(f.culprit.Links) || f.culprit.Whole {
			return
		}
	} else if mayBeReply || len(links) == 0 {
		return
	}
	f.Direction, f.culprit = Forward, v.Culprit(links)
	f.where = v.Where(f.culprit)
}

func (s *search) slowFindings() (found []finding) {
	v := s.view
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
	for _, fault := range v.slow.Faults {
		if fault.Shown && v.Culprit(fault.Parts).Unavoidable {
			add(s.stray(fault.Flows), v.pick(fault.Flows))
		} else if fault.Shown {
			add(v.placed(fault), v.pick(fault.Flows))
		}
	}
	if u := v.slow.Dead; u != nil {
		add(s.stray(u.Flows), v.pick(u.Flows))
	}
	return found
}

// fault completes a finding, given the result's links by their indexes in the view.
func (s *search) fault(f finding, links []Link) Fault {
	const maxPorts = 4
	f.Message = fmt.Sprintf("%s %s: %s", f.what, f.where, f.figures)
	for _, link := range f.culprit.Links {
		f.Links = append(f.Links, links[link])
	}
	for _, flow := range s.view.pick(f.flows) {
		if f.Target = cmp.Or(f.Target, flow.target.Address); flow.target.Address == f.Target && len(f.SourcePorts) < maxPorts {
			f.SourcePorts = append(f.SourcePorts, flow.SourcePort())
		}
	}
	return f.Fault
}
