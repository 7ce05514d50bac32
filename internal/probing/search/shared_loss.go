package search

import (
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/check"
)

// Loss that all the flows to a target have alike may be on a link that they all cross,
// or on the way back. Flows cannot tell which. The routers' own answers can, if they
// answer enough: all is well as far as the last one that loses none.

const (
	// hopPace is how many probes a second each router is sent at first: under the daemon's default limit.
	hopPace = 80
	// hopEvidence decides whether a hop has the loss.
	hopEvidence = 6
)

// placing is the stretch of one flow's path in which common loss begins.
type placing struct {
	flow *flow
	stretch
}

// evenLosses returns the common losses in which no flow is spared.
func (a *analysis) evenLosses() (losses []blame.Loss) {
	if u := a.loss.Unplaced; u != nil && !u.Uneven {
		losses = append(losses, u.Loss)
	}
	for _, f := range a.loss.Faults {
		if f.Shown && !f.Partial && a.Culprit(f.Parts).Unavoidable {
			losses = append(losses, f.Loss)
		}
	}
	return losses
}

func (s *Search) placingOf(loss blame.Loss) *placing {
	for _, f := range s.latest.pick(loss.Flows) {
		if p := s.placings[f.target]; p != nil {
			return p
		}
	}
	return nil
}

func (s *Search) unplacedLosses() []blame.Loss {
	if s.o.OnlyLossyLinks {
		return nil
	}
	return slices.DeleteFunc(s.latest.evenLosses(), func(loss blame.Loss) bool { return s.paceTest.outcome == unclear || s.placingOf(loss) != nil })
}

func (s *Search) placeCommonLoss() {
	// Until the links are known, and those with faults of their own, the loss may only seem common.
	if (!s.explored || s.latest.undecided()) && s.timeLeft() > s.o.Time/2 {
		return
	}
	a := s.latest
	for _, loss := range s.unplacedLosses() {
		first := loss.Flows[0]
		p := &placing{a.flows[first], s.findLossyStretch(a.flows[first:first+1], loss, s.whole(a.flows[first]))}
		// A stretch that has both parts that all flows cross and parts that they do not
		// may be clearer on another path.
		if _, common, own := a.stretchOf(first, p.stretch); common && own && p.from > 0 {
			shared := func(i int) (n int) {
				for _, link := range a.Route[i] {
					if slices.Contains(a.Route[first], link) {
						n++
					}
				}
				return n
			}
			second := slices.MinFunc(loss.Flows, func(i, j int) int { return shared(i) - shared(j) })
			other := &placing{a.flows[second], s.findLossyStretch(a.flows[second:second+1], loss, s.whole(a.flows[second]))}
			if _, common, _ := a.stretchOf(second, other.stretch); !common {
				p = other
			}
		}
		// One flow's errors may have had a better way back than the target's answers.
		if links, _, own := a.stretchOf(first, p.stretch); p.flow == a.flows[first] && len(links) > 0 && !own && p.from > 0 {
			alike := slices.DeleteFunc(slices.Clone(loss.Flows), func(i int) bool { return slices.Index(a.Route[i], links[0]) != p.from })
			if s.findLossyStretch(a.pick(alike), loss, stretch{p.from - 1, p.from + 1}).from != p.from {
				p.from = 0
			}
		}
		s.placings[p.flow.target] = p
	}
}

// stretchOf returns the links of a flow within a stretch, and whether the stretch has
// a link or a router that all flows cross, and a link that they do not.
func (a *analysis) stretchOf(flow int, s stretch) (links []int, common, own bool) {
	route := a.Route[flow]
	links = route[min(s.from, len(route)):min(s.to, len(route))]
	for _, part := range a.Crosses[flow] {
		if p := a.Parts[part]; slices.ContainsFunc(p.Links, func(link int) bool { return slices.Contains(links, link) }) {
			common, own = common || p.Unavoidable, own || !p.Unavoidable && part < len(a.Links)
		}
	}
	return links, common, own
}

// hopTest is the count of one router's answers.
type hopTest count

// The three tests are against a loss that is known from end to end.
func (h hopTest) clean(loss blame.Loss) bool {
	return blame.Evidence(h.lost, h.sent, loss.Low/10, (loss.Low+loss.Rate)/2) >= hopEvidence
}

func (h hopTest) lossy(loss blame.Loss) bool {
	return blame.Evidence(h.lost, h.sent, loss.Rate, loss.Rate/5) >= hopEvidence && !h.limited(loss)
}

// limited reports whether the router leaves out more than the path loses.
func (h hopTest) limited(loss blame.Loss) bool {
	seen := float64(h.lost) / float64(max(h.sent, 1))
	return seen > loss.High && blame.Evidence(h.lost, h.sent, seen, loss.High) >= hopEvidence
}

// whole is all of a flow's path.
func (s *Search) whole(f *flow) stretch {
	last, _ := s.reach(f)
	return stretch{0, last + 1}
}

// findLossyStretch narrows a stretch that some flows share, as far as the routers within it answer.
func (s *Search) findLossyStretch(flows []*flow, loss blame.Loss, within stretch) stretch {
	tests, found := make([]hopTest, within.to), within
	until, pace := s.task.Now().Add(s.timeLeft()/3), float64(hopPace)
	for s.hasTime() && s.task.Now().Before(until) {
		var open []int
		for ttl := found.from + 1; ttl < found.to; ttl++ {
			if !tests[ttl].limited(loss) {
				open = append(open, ttl)
			}
		}
		if len(open) == 0 {
			break
		}
		for _, p := range s.probeHops(flows, open, pace) {
			if p.Err == nil && !p.Doubtful {
				if tests[p.TTL].sent++; p.Reply == nil {
					tests[p.TTL].lost++
				}
			}
		}
		// A router at its limit gets another try at a slower pace, if that can still show something.
		for _, ttl := range open {
			slower := pace * (1 - count(tests[ttl]).rate()) / 3
			if tests[ttl].limited(loss) && slower*until.Sub(s.task.Now()).Seconds()*loss.Rate >= hopEvidence {
				tests[ttl], pace = hopTest{}, slower
				s.sleepUntil(s.task.Now().Add(check.Refill))
			}
		}
		found = within
		for ttl := within.from + 1; ttl < within.to; ttl++ {
			if tests[ttl].clean(loss) {
				found = stretch{ttl, within.to}
			} else if tests[ttl].lossy(loss) {
				found.to = min(found.to, ttl)
			}
		}
	}
	return found
}

// probeHops sends a second's worth of probes to some hops.
func (s *Search) probeHops(flows []*flow, ttls []int, pace float64) (probes []*probing.Probe) {
	s.overflows = s.prober.Overflows()
	for end := s.task.Now().Add(time.Second); s.hasTime() && s.task.Now().Before(end); {
		f, next := flows[s.random.IntN(len(flows))], s.task.Now().Add(time.Duration(float64(time.Second)/pace))
		for _, ttl := range ttls {
			probes = append(probes, s.send(f, probing.Request{TTL: ttl}))
		}
		s.reportProgress()
		s.sleepUntil(next)
	}
	if s.await((*probing.Probe).QuietAt, probes...); s.spoiled() || s.task.Err() != nil {
		return nil
	}
	return probes
}
