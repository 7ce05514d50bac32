package trace

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
	"github.com/whichhop/whichhop/internal/probing/evidence"
)

// maxSuspects bounds the silent flows that are tried again.
const maxSuspects = 128

// verdicts are the results of a survey's experiments.
type verdicts struct {
	alive, dead map[*evidence.Path]bool
	// measured holds the flows whose last silent hop is shown not to be the end of their path.
	measured     map[*evidence.Path]bool
	targetLimits bool
	loop         []Finding
}

// suspects returns the flows whose furthest probe has no answer. Those that a rate
// limit could explain come second.
func (s *survey) suspects() (likely, others []*evidence.Path) {
	type place struct {
		router *evidence.Router
		member int
	}
	taken := map[place]int{}
	for _, p := range s.Paths {
		if furthest := p.At(p.Furthest()); p.End != nil || !furthest.Unanswered() || check.Heard(furthest.Last) || s.alive[p] || s.dead[p] || s.leadsToDeadNextHop(p) {
			continue
		}
		ttl := p.LastHeard()
		at := place{router: p.At(ttl).Router}
		if at.router != nil {
			at.member = memberTaken(at.router, s.listed[at.router], p)
		}
		pursued := p.Furthest() > ttl+1 && p.At(p.Furthest()-1).Last != nil
		if (pursued || p.At(ttl+1).Silent) && taken[at] < 2 {
			taken[at]++
			likely = append(likely, p)
		} else {
			others = append(others, p)
		}
	}
	return likely, others
}

// arrival returns the flow that the target answered at the least TTL, or nil.
func (s *survey) arrival() (best *evidence.Path) {
	for _, p := range s.Paths {
		if p.End != nil && p.End.Reply.Arrived(s.ledger.Target) && (best == nil || p.End.TTL < best.End.TTL) {
			best = p
		}
	}
	return best
}

// checkFlows tells which of the silent flows are dead.
func (s *survey) checkFlows() {
	likely, others := s.suspects()
	if s.arrival() == nil {
		s.seekArrival(append(likely, others...))
		likely, others = s.suspects()
	}
	control := s.arrival()
	if control == nil {
		return
	}
	// Unless the target is at its limit, all can be tried at once.
	failed, pauses := false, 0
	s.judge(slices.Concat(likely, others), func(failures int) *probing.Flow {
		if failed = failed || failures > 0; failed {
			return nil
		}
		return control.Flow
	})
	if failed && mayLimit(control.End.Reply) && s.pause(&pauses) {
		s.targetLimits = check.TargetLimits(s.task, control.Flow, s.o.request(s.o.MaxTTL), check.LinuxBurst)
	}
	if likely, others = s.suspects(); failed && !s.targetLimits {
		likely = append(likely, others...)
	}
	pauses = 0
	s.judge(likely, func(int) *probing.Flow {
		if !failed || !s.pause(&pauses) {
			return nil
		}
		return control.Flow
	})
	s.placeDeadFlows()
}

// seekArrival sends silent flows all the way, and follows one that is answered.
func (s *survey) seekArrival(paths []*evidence.Path) {
	paths = paths[:min(len(paths), s.o.Parallel)]
	probes := make([]*probing.Probe, len(paths))
	for i, p := range paths {
		probes[i] = s.task.Send(p.Flow, s.o.request(s.o.MaxTTL))
	}
	s.task.Await((*probing.Probe).QuietAt, probes...)
	i := slices.IndexFunc(probes, func(p *probing.Probe) bool { return p.Reply != nil && p.Reply.Arrived(s.ledger.Target) })
	if i < 0 || s.arrival() != nil {
		return
	}
	p := paths[i]
	s.task.SleepUntil(probes[i].Sent.Add(check.Refill))
	for ttl := max(p.LastHeard()+1, s.o.FirstTTL); ttl <= s.o.MaxTTL && p.End == nil; ttl++ {
		s.send(paths[i:i+1], ttl, (*probing.Probe).HeadStartAt)
	}
	s.mend()
}

func (s *survey) judge(paths []*evidence.Path, control func(failures int) *probing.Flow) {
	for batch := range slices.Chunk(paths[:min(len(paths), maxSuspects)], max(s.o.Parallel, 2*enough(1))) {
		s.judgeBatch(batch, control)
	}
}

func (s *survey) judgeBatch(paths []*evidence.Path, control func(failures int) *probing.Flow) {
	suspects := make([]*check.Suspect, len(paths))
	for i, p := range paths {
		suspects[i] = &check.Suspect{Flow: p.Flow, Since: p.At(p.Furthest()).First.Sent}
	}
	check.Flows(s.task, suspects, s.o.request(s.o.MaxTTL), s.o.Wait, control)
	for i, p := range paths {
		late := p.End != nil || !p.At(p.Furthest()).Unanswered()
		if suspects[i].Answered || late {
			s.alive[p] = true
		} else if suspects[i].Dead {
			s.dead[p] = true
		}
	}
}

// placeDeadFlows finds the last router that answers each. A rate limit may have kept
// one quiet, and some flows were never asked nearer than where they were silent.
func (s *survey) placeDeadFlows() {
	dead := keep(s.Paths, func(p *evidence.Path) bool { return s.dead[p] })
	for ttl := s.o.MaxTTL; ttl >= s.o.FirstTTL; ttl-- {
		if len(s.At(ttl)) > 0 {
			s.askOnce(keep(dead, func(p *evidence.Path) bool { return p.After(ttl) == 0 }), ttl)
		}
	}
	for ttl, pauses := s.o.FirstTTL, 0; ttl <= s.o.MaxTTL; ttl++ {
		unsure := func() []*evidence.Path { return keep(dead, func(p *evidence.Path) bool { return s.mayAnswer(p, ttl) }) }
		for limited := true; limited && len(unsure()) > 0; {
			limited = s.retry(unsure(), ttl) && s.pause(&pauses)
		}
	}
}

// mayAnswer reports whether a rate limit could be hiding a known router from a dead flow.
func (s *survey) mayAnswer(p *evidence.Path, ttl int) bool {
	last := max(p.LastHeard(), s.source.TTL)
	return ttl > last && ttl <= last+lookahead && len(s.At(ttl)) > 0 && p.At(ttl).Unanswered() && !p.At(ttl).Silent
}

// deadFlows returns those that no loop explains. If the last router of any is
// beyond doubt it leaves out the others, and otherwise all but those heard furthest.
func (s *survey) deadFlows() []*evidence.Path {
	dead := keep(s.Paths, func(p *evidence.Path) bool {
		return s.dead[p] && p.End == nil && (s.loop == nil || p.LastHeard() < s.loop[0].TTL-1)
	})
	sure := keep(dead, func(p *evidence.Path) bool {
		for ttl := range p.Furthest() + 1 {
			if s.mayAnswer(p, ttl) {
				return false
			}
		}
		return p.LastHeard() != 0 || len(s.At(s.o.FirstTTL)) > 1
	})
	if len(sure) > 0 {
		return sure
	}
	return keep(dead, func(p *evidence.Path) bool {
		return !slices.ContainsFunc(dead, func(other *evidence.Path) bool { return other.LastHeard() > p.LastHeard() })
	})
}

// holeOf is the finding for a dead flow.
func (s *survey) holeOf(p *evidence.Path) Finding {
	last := p.At(p.LastHeard())
	beforeTarget := slices.ContainsFunc(s.Paths, func(other *evidence.Path) bool {
		return other.End != nil && other.End.TTL == p.LastHeard()+1 && other.At(p.LastHeard()).Router == last.Router
	})
	return vanishing(max(p.LastHeard(), s.o.FirstTTL), last.Reply, cmp.Or(last.Router, s.source).List, "", beforeTarget)
}

// blackHoles gives a finding for each place where dead flows were last heard.
func (s *survey) blackHoles() (found []Finding) {
	dead, seen := s.deadFlows(), map[string]bool{}
	slices.SortStableFunc(dead, func(a, b *evidence.Path) int { return a.LastHeard() - b.LastHeard() })
	for _, p := range dead {
		if f := s.holeOf(p); !seen[f.Message] {
			if seen[f.Message] = true; f.Kind == BlackHole {
				f.Message += fmt.Sprintf(": source port %d is one", p.Flow.SourcePort())
			}
			found = append(found, f)
		}
	}
	slices.SortStableFunc(found, func(a, b Finding) int { return cmp.Or(a.TTL-b.TTL, cmp.Compare(a.Message, b.Message)) })
	return found
}
