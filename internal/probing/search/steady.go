package search

import (
	"slices"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/fabric"
)

// All that a run concludes rests on each flow keeping its path.

const (
	// repeats is how often flows are sent past a fork again. Balancing by packet over
	// two paths escapes that once in 1,024 times.
	repeats = 10
	// maxRestarts is how often the paths may change before the run gives up.
	maxRestarts = 2
)

// question is a hop of a flow to ask again.
type question struct {
	flow *flow
	ttl  int
}

// questions returns what must still be asked again: the hops after each fork, and the
// paths of a few flows of each fault.
func (s *Search) questions() (questions []question) {
	a := s.latest
	for _, fork := range a.Forks {
		var askable []question
		lacking := repeats
		for _, p := range fork.Paths[:min(len(fork.Paths), 2*repeats)] {
			ttl := 1 + slices.IndexFunc(a.Route[p], func(link int) bool { return a.Links[link].From == fork.Node })
			if f := a.flows[p]; fork.Links > 1 && ttl <= f.lastHeard() && f.hop(ttl).step != (fabric.Step{}) {
				askable, lacking = append(askable, question{f, ttl}), lacking-f.hop(ttl).repeats
			}
		}
		for i := 0; i < lacking && len(askable) > 0; i++ {
			questions = append(questions, askable[i%len(askable)])
		}
	}
	for _, fault := range slices.Concat(a.loss.Faults, a.large.Faults, a.slow.Faults) {
		witnesses := a.pick(fault.Flows[:min(len(fault.Flows), 2)])
		if !fault.Sure() || slices.ContainsFunc(a.pick(fault.Flows), func(f *flow) bool { return f.reviewed }) {
			continue
		}
		for _, f := range witnesses {
			for ttl := 1; ttl <= f.lastHeard(); ttl++ {
				questions = append(questions, question{f, ttl})
			}
		}
	}
	return questions
}

// checkSteadiness asks the questions. A flow that has moved once means that the routes
// have changed, and one that keeps moving that a router balances by packet.
func (s *Search) checkSteadiness() {
	questions := s.questions()
	questions = questions[:min(len(questions), 2*s.window)]
	for i, step := range s.askAgain(questions) {
		q := questions[i]
		h := q.flow.hop(q.ttl)
		q.flow.reviewed = q.flow.reviewed || s.latest.suffers(q.flow) && q.ttl == q.flow.lastHeard()
		switch {
		case step == fabric.Step{} || h.step == fabric.Step{}:
		case !s.atlas.Diverge(h.step, step):
			h.repeats++
		case s.restarts == maxRestarts || slices.ContainsFunc(s.askAgain(slices.Repeat([]question{q}, repeats)), func(next fabric.Step) bool {
			return next != fabric.Step{} && s.atlas.Diverge(step, next)
		}):
			s.unsteady = q.ttl
			return
		default:
			s.restarts++
			s.forgetPaths()
			return
		}
	}
}

// askAgain returns each answer, or silence.
func (s *Search) askAgain(questions []question) []fabric.Step {
	var probes []*probing.Probe
	for _, q := range questions {
		if s.hasTime() {
			probes = append(probes, s.send(q.flow, probing.Request{TTL: q.ttl}))
		}
	}
	s.await((*probing.Probe).QuietAt, probes...)
	steps := make([]fabric.Step, len(probes))
	for i, p := range probes {
		if p.Reply != nil && p.Reply.Expired() {
			steps[i] = s.atlas.Step(p.TTL, p.Reply)
		}
	}
	return steps
}
