package search

import (
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/check"
)

// A target's rate limit looks like loss on every flow. Unlike loss, it goes away at a slower pace.

// paceOutcome is what slowing down did to some loss.
type paceOutcome uint8

const (
	untested paceOutcome = iota
	// persists is for loss that is no limit.
	persists
	// unclear is for loss that went, and did not come back at the old pace.
	unclear
)

// findTargetLimit looks for the limit that hosts put on their ICMP errors, which is
// so low that even one round would be a flood.
func (s *Search) findTargetLimit() {
	const samples, sampling = 20, 2 * time.Second
	request := probing.Request{TTL: s.o.MaxTTL}
	for _, t := range s.targets {
		if t.greeting.Reply.Reason() != icmpext.PortUnreachable || s.timeLeft() < 4*sampling || !check.TargetLimits(s.task, t.greeting.Flow, request, check.LinuxBurst) {
			continue
		}
		if s.targetLimits = true; !s.hasTime() {
			return
		}
		probes := make([]*probing.Probe, samples)
		for i := range probes {
			probes[i] = s.task.Send(t.greeting.Flow, request)
			s.task.SleepUntil(probes[i].Sent.Add(sampling / samples))
		}
		s.await((*probing.Probe).QuietAt, probes...)
		answered := len(slices.DeleteFunc(probes, func(p *probing.Probe) bool { return p.Reply == nil }))
		s.pace = min(s.pace, max(0.7*float64(answered)/sampling.Seconds(), 0.9))
		s.nextSend = s.task.Now().Add(check.Refill)
		return
	}
}

// paceTest is what slowing down did to some loss, and how much of it there was then.
type paceTest struct {
	outcome paceOutcome
	count
}

// count is of probes.
type count struct{ sent, lost int }

func (c count) plus(other count) count { return count{c.sent + other.sent, c.lost + other.lost} }

func (c count) rate() float64 { return float64(c.lost) / float64(max(c.sent, 1)) }

// exceeds returns the evidence that one count has a higher rate of loss than another.
func (c count) exceeds(other count) float64 {
	if c.rate() <= other.rate() {
		return 0
	}
	both := c.plus(other).rate()
	return blame.Evidence(c.lost, c.sent, c.rate(), both) + blame.Evidence(other.lost, other.sent, other.rate(), both)
}

// checkPace slows down once flows that share no link of their own lose probes, and
// keeps the slower pace if the loss follows it.
func (s *Search) checkPace() {
	const heavy, evidence = 0.1, 7
	var (
		flows []*flow
		seen  count
	)
	for _, loss := range s.latest.commonLosses() {
		flows = append(flows, slices.DeleteFunc(s.latest.pick(loss.Flows), (*flow).dead)...)
	}
	for _, f := range flows {
		seen = seen.plus(count{f.sent, f.lost})
	}
	// Light loss takes many probes to test, and may yet turn out to be a link's.
	early := seen.rate() < heavy && (!s.explored || seen.lost < 50 && s.latest.undecided()) && s.timeLeft() > s.o.Time/2
	if last := s.paceTest; seen.lost == 0 || early || last.outcome != untested && (seen.lost < 3*last.lost || last.outcome == persists && seen.rate() < 2*last.rate()) {
		return
	}
	last, answered, usual := s.rounds[len(s.rounds)-1], 0, s.pace
	for _, sample := range last.samples {
		if slices.ContainsFunc(flows, func(f *flow) bool { return f.target == sample.flow.target }) {
			answered += sample.sent - sample.lost
		}
	}
	pace := max(min(float64(answered)/last.elapsed.Seconds(), usual)/2, 0.9)
	s.sleepUntil(s.task.Now().Add(check.Refill))
	n := min(int(max(16/seen.rate(), pace)), int(pace*s.timeLeft().Seconds()/3))
	slow := s.countAt(flows, n, pace)
	if blame.Evidence(slow.lost, slow.sent, seen.rate(), seen.rate()/8) > 0 {
		s.paceTest = paceTest{persists, seen}
		return
	}
	// The limit's allowance has built up again, and must first be spent.
	fast := s.countAt(flows, max(n, int(3*usual)), usual)
	if s.paceTest = (paceTest{unclear, seen}); fast.exceeds(slow) >= min(evidence, float64(slow.sent)*seen.rate()/2) && fast.rate() > 3*slow.rate() && s.hasTime() {
		s.pace, s.targetLimits = pace, true
		s.nextSend = s.task.Now().Add(check.Refill)
		s.forgetCounts()
	}
}

// countAt sends n probes at a pace.
func (s *Search) countAt(flows []*flow, n int, pace float64) count {
	defer func(usual float64) { s.pace = usual }(s.pace)
	s.pace = pace
	var probes []*probing.Probe
	for i := 0; i < n && s.hasTime(); i++ {
		s.reportProgress()
		probes = append(probes, s.sendToTarget(flows[i%len(flows)], probing.Request{}))
	}
	s.await((*probing.Probe).QuietAt, probes...)
	return count{len(probes), len(slices.DeleteFunc(probes, check.Heard))}
}
