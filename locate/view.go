package locate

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

// view is one analysis of all that is known. Indexes of paths and of flows are the same.
type view struct {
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

func (v *view) pick(indexes []int) []*flow {
	flows := make([]*flow, len(indexes))
	for i, index := range indexes {
		flows[i] = v.flows[index]
	}
	return flows
}

// suffers reports whether a flow crosses a fault that is sure.
func (v *view) suffers(f *flow) bool {
	i := slices.Index(v.flows, f)
	return slices.ContainsFunc(slices.Concat(v.loss.Faults, v.large.Faults, v.slow.Faults), func(fault blame.Fault) bool {
		return fault.Sure() && slices.Contains(fault.Flows, i)
	})
}

// commonLosses returns those that strike all the flows to some targets, or flows that share nothing.
func (v *view) commonLosses() (losses []blame.Loss) {
	if v.loss.Unplaced != nil {
		losses = append(losses, v.loss.Unplaced.Loss)
	}
	for _, f := range v.loss.Faults {
		if f.Shown && v.Culprit(f.Parts).Unavoidable {
			losses = append(losses, f.Loss)
		}
	}
	return losses
}

func (s *search) analyse() {
	v := &view{Fabric: s.view.Fabric, flows: s.view.flows, flowsOf: s.view.flowsOf, needFlows: map[*target]bool{}}
	s.draw(v)
	v.loss = v.judge(s.least(), func(f *flow) (int, int) { return f.sent, f.lost })
	v.large = v.judgeEach(func(f *flow) (bool, bool) { return f.large.vanishes(f), f.large.passed })
	v.slow = v.judgeEach(s.speed)
	for i := range v.loss.Faults {
		v.confirmed = append(v.confirmed, s.standsOut(v, i))
	}
	s.view = v
	s.judgeParts()
}

// draw works out the links anew, if the paths may have changed.
func (s *search) draw(v *view) {
	var (
		paths []fabric.Path
		flows []*flow
	)
	for _, f := range s.flows {
		if p, known := s.path(f); known {
			paths, flows = append(paths, p), append(flows, f)
		}
	}
	if !s.redrawn && slices.Equal(flows, v.flows) {
		return
	}
	v.Fabric, v.flows, s.redrawn = s.atlas.Build(paths, s.addresses()), flows, false
	v.flowsOf = make([][]int, len(v.Parts))
	for i, parts := range v.Crosses {
		for _, part := range parts {
			v.flowsOf[part] = append(v.flowsOf[part], i)
		}
	}
}

func (v *view) judge(least float64, counts func(*flow) (sent, lost int)) blame.Verdict {
	d := blame.Data{Parts: v.Kinds(), Flows: make([]blame.Flow, len(v.flows)), Least: least}
	for i, f := range v.flows {
		if parts := v.Crosses[i]; parts != nil {
			sent, lost := counts(f)
			d.Flows[i] = blame.Flow{Parts: parts, Sent: sent, Lost: lost}
		}
	}
	return blame.Analyse(d)
}

// judgeEach is for a test that each flow fails, passes or has yet to take. A flow that
// fails is then like one in a black hole.
func (v *view) judgeEach(test func(*flow) (fails, passes bool)) blame.Verdict {
	const weight = 8
	return v.judge(0.5, func(f *flow) (int, int) {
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
func (s *search) speed(f *flow) (slow, fast bool) {
	extra, least := f.fastest-f.target.fastest, leastDelay(f.target.fastest)
	return extra >= least && s.timed(f), f.fastest > 0 && extra < least*3/4
}

func (s *search) timed(f *flow) bool {
	return f.rounds >= 3 && (f.sent-f.lost >= 8 || s.targetLimits)
}

// standsOut compares a fault's flows with the others in each round. Probes go where
// the doubt is, so a spell of loss on all flows could otherwise fall mostly on one link's.
func (s *search) standsOut(v *view, i int) bool {
	const evidence = 4
	bit, others := uint64(1)<<i, v.loss.Flows[v.loss.Faults[i].Flows[0]].Faults&^(1<<i)
	for _, flow := range v.loss.Faults[i].Flows {
		others &= v.loss.Flows[flow].Faults
	}
	side := map[*flow]int{}
	for _, flow := range v.loss.Faults[i].Flows {
		side[v.flows[flow]] = 1
	}
	for flow, standing := range v.loss.Flows {
		if standing.Faults&bit == 0 && standing.Faults&^others == 0 && !standing.Outlier && v.Crosses[flow] != nil {
			side[v.flows[flow]] = 2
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
func (v *view) named(i int) bool { return v.loss.Faults[i].Shown && v.confirmed[i] }

// finished reports whether more probes would add nothing to what is said of a fault of loss.
func (s *search) finished(i int) bool {
	f := s.view.loss.Faults[i]
	return s.view.named(i) && f.Sure() && (f.Lost < f.Sent || f.Sent >= deadProbes || s.targetLimits)
}

// judgeParts gives each link and span its state, and finds what is still to do.
func (s *search) judgeParts() {
	v := s.view
	v.evidence, v.states = allClearEvidence, make([]State, len(v.Parts))
	if len(v.loss.Faults)+len(v.large.Faults)+len(v.slow.Faults) == 1 && float64(s.probesSent())*s.least() > cheapRun {
		v.evidence = restEvidence
	}
	var named uint64
	suspected := map[int]bool{}
	for i, f := range v.loss.Faults {
		if v.named(i) {
			named |= 1 << i
		}
		for _, part := range slices.Concat(f.Parts, v.Culprit(f.Parts).Links) {
			suspected[part] = true
		}
		// Once its flows have each had their chance, only others can tell more.
		if !f.Sure() && 3*f.Lost >= 2*len(f.Flows) {
			v.wantFlowsLike(f.Flows)
		}
	}
	var hidden []int
	for part, standing := range v.loss.Parts {
		v.states[part] = Undecided
		flows := v.flowsOf[part]
		switch {
		case v.Parts[part].Kind == blame.Whole || suspected[part]:
		case standing.Under(s.least()) >= v.evidence:
			v.states[part] = Sound
		case v.loss.Unplaced != nil && v.loss.Usual >= s.least()/2, !slices.ContainsFunc(flows, func(i int) bool { return v.loss.Flows[i].Faults&named == 0 }):
			if standing.Under(s.least()) >= restEvidence {
				v.states[part] = Sound
			} else if standing.Comparable() {
				hidden = append(hidden, part)
			}
		default:
			v.open = append(v.open, part)
			if !slices.ContainsFunc(flows, func(i int) bool { return v.flows[i].lost < 2 && v.loss.Flows[i].Faults == 0 }) {
				v.wantFlowsLike(flows)
			}
		}
		if part < len(v.Links) {
			v.progress += min(max(standing.Clean/v.evidence, 0), 1) / float64(len(v.Links))
		}
	}
	v.hidden = s.affordable(hidden)
	for _, part := range slices.Concat(v.open, v.hidden) {
		flows := v.flowsOf[part]
		lossy := slices.DeleteFunc(v.pick(flows), func(f *flow) bool { return f.lost == 0 })
		if v.loss.Unplaced != nil && 3*len(lossy) > 2*len(flows) && len(flows) < ampleFlows {
			v.wantFlowsLike(flows)
		}
	}
	for _, verdict := range []*blame.Verdict{&v.large, &v.slow} {
		v.wantFlowsFor(verdict)
	}
	if s.explored = s.explored || s.covered(); !s.explored {
		v.progress = min(v.progress, 0.5) / 2
	}
}

// affordable returns which links are still worth probing, of those whose flows all
// suffer from something else. Telling a little more loss from much takes many probes.
// If time is too short for that, it is enough to show that they do not double it.
func (s *search) affordable(hidden []int) []int {
	v := s.view
	rate := func(part int) float64 { return float64(v.loss.Parts[part].Lost) / float64(v.loss.Parts[part].Sent) }
	byHop := map[int]float64{}
	for _, part := range hidden {
		standing := v.loss.Parts[part]
		needed := 2.5 * restEvidence * rate(part) / (1 - rate(part)) / (s.least() * s.least())
		byHop[v.Nodes[v.Links[v.Parts[part].Links[0]].From].TTL] += max(needed-float64(standing.Sent), 0)
	}
	for _, probes := range byHop {
		if probes > s.pace*s.timeLeft().Seconds()/2 || s.timeLeft() < s.o.Time/4 {
			return slices.DeleteFunc(hidden, func(part int) bool { return v.loss.Parts[part].Bound(restEvidence) <= max(rate(part)/2, 2*s.least()) })
		}
	}
	return hidden
}

// wantFlowsFor asks for more flows until each that fails a test is explained.
func (v *view) wantFlowsFor(verdict *blame.Verdict) {
	for _, f := range verdict.Faults {
		if !f.Sure() {
			v.wantFlowsLike(f.Flows)
		}
	}
	if !slices.ContainsFunc(verdict.Parts, func(s blame.Standing) bool { return s.Lost < s.Sent }) { // no flow passes
		return
	}
	for link := range v.Links {
		if standing := verdict.Parts[link]; standing.Lost > 0 && standing.Lost == standing.Sent &&
			slices.ContainsFunc(v.flowsOf[link], func(i int) bool { return verdict.Flows[i].Faults == 0 && verdict.Flows[i].Rate > 0.5 }) {
			v.wantFlowsLike(v.flowsOf[link])
		}
	}
}

func (v *view) wantFlowsLike(flows []int) {
	for _, i := range flows {
		v.needFlows[v.flows[i].target] = true
	}
}

func (v *view) undecided() bool { return len(v.open)+len(v.hidden) > 0 }

// settled reports whether nothing is left to find out.
func (s *search) settled() bool {
	return s.decided() && len(s.view.hidden) == 0 && len(s.questions()) == 0 && len(s.basics()) == 0 && len(s.followUps()) == 0 &&
		len(s.untriedLarge()) == 0 && len(s.unplacedLosses()) == 0 && len(s.untestedRouters()) == 0 && s.covered()
}

// decided reports whether every link is sound, faulty, or hidden by a fault.
func (s *search) decided() bool {
	for i := range s.view.loss.Faults {
		if !s.finished(i) {
			return false
		}
	}
	return len(s.view.open) == 0 && s.explored && len(s.unsized()) == 0
}
