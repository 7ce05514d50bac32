package search

import (
	"math"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/fabric"
)

// A link is sound once a loss of the least rate would have shown with these odds, as
// logarithms. An all-clear must be all but certain. Beside one fault that is being
// mended, less will do once it has taken many probes; where there are two, there may well be three.
var (
	allClearEvidence = math.Log(1000)
	restEvidence     = math.Log(25)
)

// cheapRun is the probes, times the least rate, that are always worth sending.
const cheapRun = 50

// ampleFlows is as many as it takes to tell a link's loss from that of its flows' ways back.
const ampleFlows = 32

// analysis is what all the evidence comes to at one time. Indexes of paths and of flows are the same.
type analysis struct {
	*fabric.Fabric
	flows []*flow
	// flowsOf holds each part's.
	flowsOf [][]int
	// The three verdicts are on loss, on large probes that vanish, and on slow flows.
	loss, large, slow blame.Verdict
	// confirmed is set for each fault of loss that stands out from flows probed at the same time.
	confirmed []bool

	// evidence is what a link needs to be sound.
	evidence float64
	// states is by part. More probes should decide those that are open, and those that are
	// hidden: all of whose flows suffer from something else.
	states       []State
	open, hidden []int
	// needFlows holds the targets to which more flows would tell suspects apart.
	needFlows map[*target]bool
	progress  float64
}

func (a *analysis) pick(indexes []int) []*flow {
	flows := make([]*flow, len(indexes))
	for i, index := range indexes {
		flows[i] = a.flows[index]
	}
	return flows
}

// suffers reports whether a flow crosses a fault that is sure.
func (a *analysis) suffers(f *flow) bool {
	i := slices.Index(a.flows, f)
	return slices.ContainsFunc(slices.Concat(a.loss.Faults, a.large.Faults, a.slow.Faults), func(fault blame.Fault) bool {
		return fault.Sure() && slices.Contains(fault.Flows, i)
	})
}

// commonLosses returns those that strike all the flows to some targets, or flows that share nothing.
func (a *analysis) commonLosses() (losses []blame.Loss) {
	if a.loss.Unplaced != nil {
		losses = append(losses, a.loss.Unplaced.Loss)
	}
	for _, f := range a.loss.Faults {
		if f.Shown && a.Culprit(f.Parts).Unavoidable {
			losses = append(losses, f.Loss)
		}
	}
	return losses
}

func (s *Search) analyse() {
	a := &analysis{Fabric: s.latest.Fabric, flows: s.latest.flows, flowsOf: s.latest.flowsOf, needFlows: map[*target]bool{}}
	s.draw(a)
	a.loss = a.judge(s.least(), func(f *flow) (int, int) { return f.sent, f.lost })
	a.large = a.judgeEach(func(f *flow) (bool, bool) { return f.large.vanishes(f), f.large.passed })
	a.slow = a.judgeEach(s.speed)
	for i := range a.loss.Faults {
		a.confirmed = append(a.confirmed, s.standsOut(a, i))
	}
	s.latest = a
	s.judgeParts()
}

// draw works out the links anew, if the paths may have changed.
func (s *Search) draw(a *analysis) {
	var (
		paths []fabric.Path
		flows []*flow
	)
	for _, f := range s.flows {
		if p, known := s.path(f); known {
			paths, flows = append(paths, p), append(flows, f)
		}
	}
	if !s.redrawn && slices.Equal(flows, a.flows) {
		return
	}
	a.Fabric, a.flows, s.redrawn = s.atlas.Build(paths, s.addresses()), flows, false
	a.flowsOf = make([][]int, len(a.Parts))
	for i, parts := range a.Crosses {
		for _, part := range parts {
			a.flowsOf[part] = append(a.flowsOf[part], i)
		}
	}
}

func (a *analysis) judge(least float64, counts func(*flow) (sent, lost int)) blame.Verdict {
	d := blame.Data{Parts: a.Kinds(), Flows: make([]blame.Flow, len(a.flows)), Least: least}
	for i, f := range a.flows {
		if parts := a.Crosses[i]; parts != nil {
			sent, lost := counts(f)
			d.Flows[i] = blame.Flow{Parts: parts, Sent: sent, Lost: lost}
		}
	}
	return blame.Analyse(d)
}

// judgeEach is for a test that each flow fails, passes or has yet to take. A flow that
// fails is then like one in a black hole.
func (a *analysis) judgeEach(test func(*flow) (fails, passes bool)) blame.Verdict {
	const weight = 8
	return a.judge(0.5, func(f *flow) (int, int) {
		switch fails, passes := test(f); {
		case fails:
			return weight, weight
		case passes:
			return weight, 0
		}
		return 0, 0
	})
}

// leastDelay is the least that is worth finding, on a path with some round trip.
func leastDelay(rtt time.Duration) time.Duration { return max(2*time.Millisecond, rtt/10) }

// speed compares a flow's best round trip with the best of any to its target. A busy
// host or router delays some probes, so a flow is slow only if all are, over several rounds.
func (s *Search) speed(f *flow) (slow, fast bool) {
	if s.o.OnlyLossyLinks {
		return false, true
	}
	extra, least := f.fastest-f.target.fastest, leastDelay(f.target.fastest)
	return extra >= least && s.timed(f), f.fastest > 0 && extra < least*3/4
}

func (s *Search) timed(f *flow) bool {
	return f.rounds >= 3 && (f.sent-f.lost >= 8 || s.targetLimits)
}

// standsOut compares a fault's flows with the others in each round. Probes go where
// the doubt is, so a spell of loss on all flows could otherwise fall mostly on one link's.
func (s *Search) standsOut(a *analysis, i int) bool {
	const evidence = 4
	bit, others := uint64(1)<<i, a.loss.Flows[a.loss.Faults[i].Flows[0]].Faults&^(1<<i)
	for _, flow := range a.loss.Faults[i].Flows {
		others &= a.loss.Flows[flow].Faults
	}
	side := map[*flow]int{}
	for _, flow := range a.loss.Faults[i].Flows {
		side[a.flows[flow]] = 1
	}
	for flow, standing := range a.loss.Flows {
		if standing.Faults&bit == 0 && standing.Faults&^others == 0 && !standing.Outlier && a.Crosses[flow] != nil {
			side[a.flows[flow]] = 2
		}
	}
	ratios := []float64{1.1, 1.3, 2, 5, 100}
	sums := make([]float64, len(ratios))
	for _, r := range s.rounds {
		var sent, lost [3]int
		for _, sample := range r.samples {
			sent[side[sample.flow]] += sample.sent
			lost[side[sample.flow]] += sample.lost
		}
		share := float64(sent[1]) / float64(max(sent[1]+sent[2], 1))
		for j, ratio := range ratios {
			sums[j] += blame.Evidence(lost[1], lost[1]+lost[2], ratio*share/(ratio*share+1-share), share)
		}
	}
	return slices.Max(sums) >= evidence
}

// named reports whether a fault of loss is certain enough to report.
func (a *analysis) named(i int) bool { return a.loss.Faults[i].Shown && a.confirmed[i] }

// finished reports whether more probes would add nothing to what is said of a fault of loss.
func (s *Search) finished(i int) bool {
	f := s.latest.loss.Faults[i]
	return s.latest.named(i) && f.Sure() && (f.Lost < f.Sent || f.Sent >= deadProbes || s.targetLimits)
}

// judgeParts gives each link and span its state, and finds what is still to do.
func (s *Search) judgeParts() {
	a := s.latest
	a.evidence, a.states = allClearEvidence, make([]State, len(a.Parts))
	if len(a.loss.Faults)+len(a.large.Faults)+len(a.slow.Faults) == 1 && float64(s.ProbesSent())*s.least() > cheapRun {
		a.evidence = restEvidence
	}
	var named uint64
	suspected := map[int]bool{}
	for i, f := range a.loss.Faults {
		if a.named(i) {
			named |= 1 << i
		}
		for _, part := range slices.Concat(f.Parts, a.Culprit(f.Parts).Links) {
			suspected[part] = true
		}
		// Once its flows have each had their chance, only others can tell more.
		if !f.Sure() && 3*f.Lost >= 2*len(f.Flows) && (!f.Shown || len(f.Flows) < 2*ampleFlows) {
			a.wantFlowsLike(f.Flows)
		}
	}
	var hidden []int
	for part, standing := range a.loss.Parts {
		a.states[part] = Undecided
		flows := a.flowsOf[part]
		switch {
		case a.Parts[part].Kind == blame.Whole || suspected[part]:
		case standing.Under(s.least()) >= a.evidence:
			a.states[part] = Sound
		case a.loss.Unplaced != nil && a.loss.Usual >= s.least()/2, !slices.ContainsFunc(flows, func(i int) bool { return a.loss.Flows[i].Faults&named == 0 }):
			if standing.Under(s.least()) >= restEvidence {
				a.states[part] = Sound
			} else if standing.Comparable() {
				hidden = append(hidden, part)
			}
		default:
			a.open = append(a.open, part)
			if len(flows) < 2*ampleFlows && !slices.ContainsFunc(flows, func(i int) bool { return a.flows[i].lost < 2 && a.loss.Flows[i].Faults == 0 }) {
				a.wantFlowsLike(flows)
			}
		}
		if part < len(a.Links) {
			a.progress += min(max(standing.Clean/a.evidence, 0), 1) / float64(len(a.Links))
		}
	}
	if !s.o.OnlyLossyLinks || a.loss.Unplaced != nil { // which may yet turn out to be a link's
		a.hidden = s.affordable(hidden)
	}
	for _, part := range slices.Concat(a.open, a.hidden) {
		flows := a.flowsOf[part]
		lossy := slices.DeleteFunc(a.pick(flows), func(f *flow) bool { return f.lost == 0 })
		if a.loss.Unplaced != nil && 3*len(lossy) > 2*len(flows) && len(flows) < ampleFlows {
			a.wantFlowsLike(flows)
		}
	}
	for _, verdict := range []*blame.Verdict{&a.large, &a.slow} {
		a.wantFlowsFor(verdict)
	}
	if s.explored = s.explored || s.covered(); !s.explored {
		a.progress = min(a.progress, 0.5) / 2
	}
}

// affordable returns which links are still worth probing, of those whose flows all
// suffer from something else. Telling a little more loss from much takes many probes.
// If time is too short for that, it is enough to show that they do not double it.
func (s *Search) affordable(hidden []int) []int {
	a := s.latest
	rate := func(part int) float64 { return float64(a.loss.Parts[part].Lost) / float64(a.loss.Parts[part].Sent) }
	byHop := map[int]float64{}
	for _, part := range hidden {
		standing := a.loss.Parts[part]
		needed := 2.5 * restEvidence * rate(part) / (1 - rate(part)) / (s.least() * s.least())
		byHop[a.Nodes[a.Links[a.Parts[part].Links[0]].From].TTL] += max(needed-float64(standing.Sent), 0)
	}
	for _, probes := range byHop {
		if probes > s.pace*s.timeLeft().Seconds()/2 || s.timeLeft() < s.o.Time/4 {
			return slices.DeleteFunc(hidden, func(part int) bool { return a.loss.Parts[part].Bound(restEvidence) <= max(rate(part)/2, 2*s.least()) })
		}
	}
	return hidden
}

// wantFlowsFor asks for more flows until each that fails a test is explained.
func (a *analysis) wantFlowsFor(verdict *blame.Verdict) {
	for _, f := range verdict.Faults {
		if !f.Sure() {
			a.wantFlowsLike(f.Flows)
		}
	}
	if !slices.ContainsFunc(verdict.Parts, func(s blame.Standing) bool { return s.Lost < s.Sent }) { // no flow passes
		return
	}
	for link := range a.Links {
		if standing := verdict.Parts[link]; standing.Lost > 0 && standing.Lost == standing.Sent &&
			slices.ContainsFunc(a.flowsOf[link], func(i int) bool { return verdict.Flows[i].Faults == 0 && verdict.Flows[i].Rate > 0.5 }) {
			a.wantFlowsLike(a.flowsOf[link])
		}
	}
}

func (a *analysis) wantFlowsLike(flows []int) {
	for _, i := range flows {
		a.needFlows[a.flows[i].target] = true
	}
}

func (a *analysis) undecided() bool { return len(a.open)+len(a.hidden) > 0 }

// settled reports whether nothing is left to find out.
func (s *Search) settled() bool {
	return s.decided() && len(s.latest.hidden) == 0 && len(s.questions()) == 0 && len(s.basics()) == 0 && len(s.followUps()) == 0 &&
		len(s.untriedLarge()) == 0 && len(s.unplacedLosses()) == 0 && len(s.untestedRouters()) == 0 && s.covered()
}

// decided reports whether every link is sound, faulty, or hidden by a fault.
func (s *Search) decided() bool {
	for i := range s.latest.loss.Faults {
		if !s.finished(i) {
			return false
		}
	}
	return len(s.latest.open) == 0 && s.explored && len(s.unsized()) == 0
}
