package search

import (
	"cmp"
	"math"
	"slices"

	"github.com/whichhop/whichhop/internal/probing/blame"
)

const (
	// roundSeconds is the longest that an early round should send for. Each ends with a wait for stragglers.
	roundSeconds = 1.25
	// deadProbes is how many a fault must have swallowed, with none passed, to be a black hole.
	deadProbes = 32
	// earlyShare is how many losses a flow should expect in a round, at the least rate, while paths are being learned.
	earlyShare = 0.08
	// maxScreened bounds the flows that are measured before their paths are known.
	maxScreened = 256
)

// plan returns the flows to probe in the next round, each as often as it appears.
func (s *Search) plan() []*flow {
	a := s.latest
	// Rounds grow longer as a run goes on, and in a large fabric, where thinking between them costs more.
	seconds := max(roundSeconds, min(s.task.Now().Sub(s.o.Started), s.timeLeft()).Seconds()/5)
	budget := int(math.Ceil(max(s.pace*seconds, min(s.pace*s.o.Time.Seconds()/30, float64(16*len(a.Links))))))
	plan := s.basics()
	if s.targetLimits { // or else there would be no room for anything else
		plan = plan[:min(len(plan), budget)]
	}
	suspects, controls := s.onSuspects(budget / 2)
	plan = append(plan, suspects...)
	room := max(budget-len(plan), budget/4)
	if s.starved && !s.targetLimits {
		room /= 2
		plan = append(plan, s.screening(room)...)
	}
	if !s.explored && !s.starved { // a loss says most on a flow that has had few probes, and more flows are coming
		room = min(room, int(float64(len(a.flows))*earlyShare/s.least()))
	}
	// Loss that seems to follow no link may do so once the flows that seem clean have had their share.
	if a.loss.Unplaced != nil && len(a.open) > 0 {
		room /= 2
		plan = append(plan, spread(a.unharmed(), room)...)
	}
	clearing := s.clearing(room)
	switch {
	case len(a.hidden) > 0 && len(a.open) > 0 && a.loss.Usual >= s.least()/4:
		// Flows that cross no known fault still lose probes, so another is likelier among them.
		clearing = slices.Concat(clearing, spread(a.unharmed(), room*7/8-len(clearing)), spread(a.likeHidden(), room/8))
	case len(a.hidden) > 0:
		clearing = append(clearing, spread(a.likeHidden(), max(room-len(clearing), room/4))...)
	case len(a.open)+len(suspects) == 0 && s.covered():
		clearing = spread(s.followUps(), room)
	}
	return slices.Concat(plan, clearing, controls[:max(len(controls)-len(clearing), 0)])
}

// unharmed returns the flows that arrive and cross no fault.
func (a *analysis) unharmed() (flows []*flow) {
	for i, f := range a.flows {
		if a.loss.Flows[i].Faults == 0 && f.answered() && a.Crosses[i] != nil {
			flows = append(flows, f)
		}
	}
	return flows
}

// likeHidden returns the flows of the hidden parts, and those to compare them with.
func (a *analysis) likeHidden() (flows []*flow) {
	faults := map[uint64]bool{}
	for _, part := range a.hidden {
		for _, i := range a.flowsOf[part] {
			faults[a.loss.Flows[i].Faults] = true
		}
	}
	for i, f := range a.flows {
		if faults[a.loss.Flows[i].Faults] && f.answered() && a.Crosses[i] != nil {
			flows = append(flows, f)
		}
	}
	return flows
}

// basics are the probes that show whether each flow arrives, and how fast.
func (s *Search) basics() (plan []*flow) {
	var again []*flow
	for _, f := range s.flows {
		_, fast := s.speed(f)
		switch {
		case !f.mapped:
		case f.sent == 0:
			plan = append(plan, f)
		case f.dead() && f.sent < 4 && !s.targetLimits:
			again = append(again, f, f, f)
		case f.dead() && f.sent < 2:
			again = append(again, f)
		case f.answered() && !fast && !s.timed(f):
			again = append(again, f, f, f)
		}
	}
	return append(plan, again...)
}

// onSuspects returns probes for the faults that are still in doubt and their rivals,
// and as many for flows to compare them with.
func (s *Search) onSuspects(budget int) (plan, controls []*flow) {
	a := s.latest
	for i, fault := range a.loss.Faults {
		if s.finished(i) {
			continue
		}
		bit := uint64(1) << i
		crossing := a.flowsOf[fault.Parts[0]]
		n := min(max(int(2/max(fault.Rate, s.least()/2)), len(crossing)), max(budget/len(a.loss.Faults), 1))
		var rivals, unlike []int
		for _, part := range fault.Rivals {
			rivals = append(rivals, slices.DeleteFunc(slices.Clone(a.flowsOf[part]), func(flow int) bool { return a.loss.Flows[flow].Faults&bit != 0 })...)
		}
		for flow, standing := range a.loss.Flows {
			if standing.Faults&bit == 0 && standing.Faults&^a.loss.Flows[crossing[0]].Faults == 0 && !standing.Outlier && a.Crosses[flow] != nil {
				unlike = append(unlike, flow)
			}
		}
		// A flow's first loss tells most, since it might have had a bad way back.
		fresh := slices.DeleteFunc(a.pick(crossing), func(f *flow) bool { return f.lost > 0 || f.sent > 2*n })
		if len(fresh) == 0 || fault.Sure() {
			fresh = a.pick(crossing)
		}
		plan = slices.Concat(plan, spread(fresh, n), spread(a.pick(rivals), n))
		if fault.Shown && !a.confirmed[i] { // it lacks nothing but these
			plan = append(plan, spread(a.pick(unlike), 2*n)...)
		} else if !fault.Shown {
			controls = append(controls, spread(a.pick(unlike), 2*n)...)
		}
	}
	return plan, controls
}

// spread shares n probes among some flows, so that those which have had the fewest catch up.
func spread(flows []*flow, n int) (plan []*flow) {
	slices.SortStableFunc(flows, func(a, b *flow) int { return a.sent - b.sent })
	for level := 0; len(plan) < n && len(flows) > 0; level++ {
		for _, f := range flows {
			if f.sent > flows[0].sent+level || len(plan) == n {
				break
			}
			plan = append(plan, f)
		}
	}
	return plan
}

// screening measures flows whose paths are not known, so that the few that the routers
// will answer can be those that lose.
func (s *Search) screening(n int) []*flow {
	for len(s.flows) < maxScreened && s.open(s.targets[len(s.flows)%len(s.targets)]) != nil {
		continue
	}
	return spread(slices.DeleteFunc(slices.Clone(s.flows), func(f *flow) bool { return f.mapped || f.lost >= 2 }), n)
}

// clearing shares out probes so that the links which lack the most get them first,
// on flows that serve several such links at once.
func (s *Search) clearing(budget int) (plan []*flow) {
	a := s.latest
	lacking, planned := make([]float64, len(a.Parts)), make([]float64, len(a.flows))
	perProbe := -math.Log1p(-s.least())
	for _, part := range a.open {
		standing := a.loss.Parts[part]
		lacking[part] = math.Ceil(min(a.evidence-standing.Under(s.least()), a.evidence) / perProbe)
		if standing.Lost > 1 { // it will lose more on the way
			lacking[part] = max(lacking[part], 1/perProbe)
		}
	}
	chunk := max(float64(budget/(4*max(len(a.open), 1))), 1)
	for len(a.open) > 0 && len(plan) < budget {
		most := slices.Max(lacking)
		if most <= 0 {
			break
		}
		for _, part := range a.open {
			if lacking[part] <= max(most-chunk, 0) || len(plan) >= budget {
				continue
			}
			best, n := s.bestFlow(part, lacking, planned), min(chunk, lacking[part])
			for _, crossed := range a.Crosses[best] {
				lacking[crossed] -= n
			}
			planned[best] += n
			plan = append(plan, slices.Repeat(a.flows[best:best+1], int(math.Ceil(n)))...)
		}
	}
	return plan
}

// bestFlow returns the one to test a part with. Flows that suffer from something else
// are the last choice, and the load is shared, in case the part is a bundle.
func (s *Search) bestFlow(part int, lacking, planned []float64) int {
	a := s.latest
	worth := func(i int) float64 {
		sum := -(float64(a.flows[i].sent) + planned[i]) / 2
		for _, crossed := range a.Crosses[i] {
			sum += max(lacking[crossed], 0)
		}
		return sum
	}
	burden := func(i int) int {
		standing := a.loss.Flows[i]
		switch {
		case standing.Rate > 0.9:
			return 3
		case standing.Faults != 0:
			return 2
		case standing.Outlier && a.flows[i].lost > 1:
			return 1
		}
		return 0
	}
	return slices.MaxFunc(a.flowsOf[part], func(i, j int) int { return cmp.Or(burden(j)-burden(i), cmp.Compare(worth(i), worth(j))) })
}

// followUps returns the flows whose stray losses should be looked into before the run
// ends. They may be the first sign of a bad way back, or of one member of a bundle.
func (s *Search) followUps() (due []*flow) {
	a := s.latest
	if a.loss.Unplaced != nil {
		return nil
	}
	lossy, sent, lost := slices.DeleteFunc(a.unharmed(), func(f *flow) bool { return f.lost == 0 }), 0, 0
	for _, f := range lossy {
		sent, lost = sent+f.sent-f.sentAtLoss, lost+f.lost-1
	}
	least := s.least()
	if float64(sent) > 100/least {
		return nil
	}
	if len(lossy) > 0 && blame.Evidence(lost, sent, least/4, least) < 2 {
		return lossy
	}
	return slices.DeleteFunc(lossy, func(f *flow) bool {
		return float64(f.sent-f.sentAtLoss) >= float64(f.lost)*min(2, 10/float64(len(lossy)))/least
	})
}
