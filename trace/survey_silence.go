package trace

import (
	"maps"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
	"github.com/whichhop/whichhop/internal/probing/evidence"
)

// This is how a survey goes on where flows are not answered.

// follow sends flows past a router, until each is heard again or has reached the last TTL.
func (s *survey) follow(r *evidence.Router, paths []*evidence.Path) {
	ttl := r.TTL + 1
	s.askOnce(paths, ttl)
	silent := keep(unanswered(paths, ttl), func(p *evidence.Path) bool { return p.After(ttl) == 0 && !s.leadsToDeadNextHop(p) })
	if len(silent) == 0 {
		return
	}
	// Where the hop has only reached its rate limit, mend asks again later.
	if limited := s.retry(silent, ttl); limited && s.listed[r] == nil {
		return
	}
	if silent = unanswered(silent, ttl); len(silent) > 0 {
		s.scattered = s.scattered || len(s.controls(ttl)) > 0
		s.pursue(silent[:min(len(silent), max(enough(1), len(s.listed[r])))], ttl+1)
	}
}

// controls returns a flow for each router, and each end of a path, that has answered at a TTL.
func (s *survey) controls(ttl int) []*evidence.Path {
	seen := map[*evidence.Router]bool{}
	return keep(s.Paths, func(p *evidence.Path) bool {
		step := p.At(ttl)
		if step.Reply == nil || seen[step.Router] {
			return false
		}
		seen[step.Router] = true
		return true
	})
}

// retry probes silent flows again, and then the hop's controls. It reports whether
// a control was silent too.
func (s *survey) retry(silent []*evidence.Path, ttl int) (limited bool) {
	controls := s.controls(ttl)
	if len(controls) == 0 {
		s.ask(silent[:1], ttl)
		return false
	}
	for range 3 { // so that chance loss seldom passes for a silent router
		s.send(unanswered(silent, ttl), ttl, noWait)
	}
	s.send(controls, ttl, noWait)
	for _, p := range slices.Concat(controls, silent) {
		if last := p.At(ttl).Last; last != nil {
			s.task.Await((*probing.Probe).QuietAt, last)
		}
	}
	s.clarify(silent, ttl)
	limited = s.spent() || slices.ContainsFunc(controls, func(p *evidence.Path) bool { return !check.Heard(p.At(ttl).Last) })
	if !limited {
		for _, p := range unanswered(silent, ttl) {
			p.MarkSilent(ttl)
		}
	}
	return limited
}

func noWait(*probing.Probe) time.Time { return time.Time{} }

// pursue sends flows to each further TTL, until they are heard.
func (s *survey) pursue(paths []*evidence.Path, from int) {
	silent := func(p *evidence.Path) bool { return p.After(from-2) == 0 }
	ttl := from
	for left := paths; ttl <= s.o.MaxTTL && !s.spent(); ttl++ {
		if left = keep(left, silent); s.dark && ttl >= from+lookahead {
			left = left[:min(len(left), 2)]
		}
		if len(left) == 0 {
			break
		}
		headStart := (*probing.Probe).HeadStartAt
		if ttl >= from+lookahead { // by now it is most likely that nothing will answer
			headStart = func(p *probing.Probe) time.Time { return p.Sent.Add(p.HeadStartAt().Sub(p.Sent) / 4) }
		}
		s.send(keep(left, func(p *evidence.Path) bool { return p.At(ttl).Last == nil }), ttl, headStart)
	}
	for _, p := range paths {
		for last := p.At(p.Furthest()).Last; last != nil && silent(p) && s.task.Err() == nil && last.QuietAt().After(s.task.Now()); {
			s.task.Wait(last.QuietAt())
		}
	}
	for t := from - 1; t < ttl; t++ {
		s.clarify(keep(paths, func(p *evidence.Path) bool { return p.Before(t) < from-1 }), t)
	}
	s.dark = s.dark || slices.ContainsFunc(paths, silent)
}

// maxPauses bounds the seconds that each stage of a survey gives routers to recover
// from their rate limits.
const maxPauses = 4

// pause waits for a rate limit to allow another reply, unless the stage has used up
// its pauses or the caller's time is nearly over.
func (s *survey) pause(used *int) bool {
	if *used++; *used > maxPauses || !s.task.HasTime(3*check.Refill) || s.spent() {
		return false
	}
	s.task.SleepUntil(s.task.LastSend().Add(check.Refill))
	return true
}

// mend waits for late replies, and then asks again wherever a rate limit may have
// left a link unseen.
func (s *survey) mend() {
	for pauses, progress := 0, true; ; {
		for _, p := range s.Paths {
			// Silence up to the last TTL is for checkFlows to judge.
			for ttl := range max(p.LastHeard()+lookahead, s.o.FirstTTL) {
				if step := p.At(ttl); step.Unanswered() && !s.leadsToDeadNextHop(p) {
					s.task.Await((*probing.Probe).LostAt, step.First)
				}
			}
		}
		s.exploreAll()
		gaps := s.gaps()
		if len(gaps) == 0 || s.spent() {
			return
		}
		// A silent router is asked once more. Only a link that cannot be drawn is worth more.
		needed := slices.ContainsFunc(gaps, func(g gap) bool { return g.needed })
		allAnswered := !slices.ContainsFunc(s.Probes, func(p *probing.Probe) bool { return p.Reply == nil })
		if !progress && (!needed || pauses > 1 || allAnswered) || !allAnswered && !s.pause(&pauses) {
			return
		}
		progress = s.fill(gaps)
	}
}

// gap is a probe that would show a link.
type gap struct {
	path *evidence.Path
	ttl  int
	// needed is set if the link cannot be drawn without it.
	needed bool
}

// gaps returns first the assumptions that links rest on, and then the silent hops
// after a router that no flow has yet filled.
func (s *survey) gaps() (gaps []gap) {
	var silences []gap
	for _, r := range append(s.Routers(), s.source) {
		ends := slices.SortedFunc(maps.Values(s.farEnds(r)), func(a, b *evidence.Path) int { return slices.Index(s.Paths, a) - slices.Index(s.Paths, b) })
		adjacent := slices.ContainsFunc(ends, func(p *evidence.Path) bool { return p.After(r.TTL) == r.TTL+1 })
		for _, p := range ends {
			if here := p.At(r.TTL); r != s.source && here.Reply == nil && !here.Certain {
				gaps = append(gaps, gap{p, r.TTL, true})
			}
			far, between := p.After(r.TTL), []gap(nil)
			for ttl := r.TTL + 1; ttl < far; ttl++ {
				between = append(between, gap{p, ttl, false})
			}
			if p.End != nil && far == p.End.TTL && !s.endIsMeasured(p) {
				// If the last is answered just after the others, they were not limited.
				gaps = append(append(gaps, between...), gap{p, far, true})
			} else if (!adjacent || s.listed[r] != nil) && !p.At(r.TTL+1).Silent {
				silences = append(silences, between...)
			}
		}
		if i := slices.IndexFunc(r.Paths, func(p *evidence.Path) bool { return p.At(r.TTL + 1).Unanswered() }); len(ends) == 0 && i >= 0 && !s.leadsToDeadNextHop(r.Paths[i]) {
			for ttl := r.TTL + 1; ttl <= min(r.TTL+lookahead, s.o.MaxTTL); ttl++ {
				silences = append(silences, gap{r.Paths[i], ttl, false})
			}
		}
	}
	return append(gaps, silences...)
}

// fill probes the gaps, and reports whether any was answered.
func (s *survey) fill(gaps []gap) bool {
	var probes []*probing.Probe
	for _, g := range gaps {
		if g.path.Flow.HasAnonymousReplies() {
			s.task.AwaitClear(g.path.Flow)
		}
		probes = append(probes, s.Send(s.task, g.path, g.ttl, s.o.request(g.ttl).Size))
	}
	s.task.Await((*probing.Probe).QuietAt, probes...)
	for i, g := range gaps {
		if end := g.path.End; i > 0 && probes[i].Reply != nil && end != nil && end.TTL == g.ttl && gaps[i-1] == (gap{g.path, g.ttl - 1, false}) {
			s.measured[g.path] = true
		}
	}
	return slices.ContainsFunc(probes, check.Heard)
}
