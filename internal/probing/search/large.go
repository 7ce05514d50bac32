package search

import (
	"cmp"
	"errors"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

const (
	// jumbo is the largest probe that is tried, however large the local link's MTU.
	jumbo = 9216
	// leastMTU is what every IP link carries. Only a filter drops smaller packets by size.
	leastMTU = 576
)

// largeTally is what became of a flow's probes that were as large as its path should take.
type largeTally struct {
	passed bool
	// tries counts them, and strikes those that vanished while a small one right after arrived.
	tries, strikes int
	// tooBig is the latest error that gave a smaller size.
	tooBig *probing.Reply
}

func (l *largeTally) vanishes(f *flow) bool { return !l.passed && l.strikes > f.tries() }

func (f *flow) largest() int {
	if f.large.tooBig != nil {
		return int(f.large.tooBig.MTU)
	}
	return cmp.Or(f.target.largest, jumbo)
}

// untriedLarge returns the flows on which large probes have neither passed nor failed.
func (s *Search) untriedLarge() (flows []*flow) {
	const maxTries = 40
	if s.o.OnlyLossyLinks {
		return nil
	}
	a := s.latest
	for i, f := range a.flows {
		// Where answers are scarce, a flow must have a link to show that no other has.
		needless := s.targetLimits && !slices.ContainsFunc(a.Route[i], func(link int) bool { return a.large.Parts[link].Lost == a.large.Parts[link].Sent })
		if f.answered() && !f.large.passed && !f.large.vanishes(f) && f.large.tries < maxTries && a.loss.Flows[i].Rate < 0.7 && !needless {
			flows = append(flows, f)
		}
	}
	return flows
}

// sendLarge sends a flow's largest probe. It first finds how large the local link lets that be.
func (s *Search) sendLarge(f *flow) *probing.Probe {
	for smaller := []int{9000, 4470, 1500, 1492, 1450, 1420, 1400, 1280, leastMTU}; ; {
		p := s.sendToTarget(f, probing.Request{Size: f.largest(), OnReply: func(p *probing.Probe) {
			if mtu := int(p.Reply.MTU); arrived(f, p) {
				f.large.passed = true
			} else if p.Reply.Reason() == icmpext.TooBig && mtu < p.Size && mtu >= f.Size(1) {
				f.large.tooBig, f.large.strikes = p.Reply, 0
			}
		}})
		local, refused := errors.AsType[*socket.TooBigError](p.Err)
		smaller = slices.DeleteFunc(smaller, func(size int) bool { return size >= p.Size })
		if !refused || len(smaller) == 0 {
			return p
		}
		if f.target.largest, f.large.tooBig, s.nextSend = smaller[0], nil, s.task.Now(); local.MTU > 0 && local.MTU < p.Size {
			f.target.largest = local.MTU
		}
	}
}

// tryLargeProbes sends one on each flow that is in doubt, and after a failure two,
// each followed by a small one.
func (s *Search) tryLargeProbes() {
	type trial struct {
		flow         *flow
		large, small *probing.Probe
	}
	var trials []trial
	for _, f := range s.untriedLarge() {
		for range 1 + min(f.large.tries, 1) {
			if !s.hasTime() || float64(len(trials)) > s.pace {
				break
			}
			t := trial{flow: f, large: s.sendLarge(f)}
			if f.large.tries++; f.large.tries > 1 {
				t.small = s.sendToTarget(f, probing.Request{})
			}
			trials = append(trials, t)
		}
	}
	for _, t := range trials {
		s.await((*probing.Probe).QuietAt, present([]*probing.Probe{t.large, t.small})...)
		if t.small != nil && arrived(t.flow, t.small) && t.large.Reply == nil && t.large.Err == nil && !t.large.Doubtful {
			t.flow.large.strikes++
		}
	}
}

// sizing is how large a probe passes on a flow, and where the next size vanishes.
type sizing struct {
	mtu int
	stretch
}

// stretch is part of a path: from a hop that probes reach unharmed to one that they do not.
type stretch struct{ from, to int }

// largeLosses returns each group of flows whose large probes vanish for one reason.
func (a *analysis) largeLosses() (losses []blame.Loss) {
	for _, f := range a.large.Faults {
		if f.Shown {
			losses = append(losses, f.Loss)
		}
	}
	if a.large.Dead != nil {
		losses = append(losses, *a.large.Dead)
	}
	return losses
}

// sized returns the flow of a group that has been measured, or nil.
func (s *Search) sized(loss blame.Loss) *flow {
	for _, f := range s.latest.pick(loss.Flows) {
		if _, done := s.sizes[f]; done {
			return f
		}
	}
	return nil
}

func (s *Search) unsized() []blame.Loss {
	return slices.DeleteFunc(s.latest.largeLosses(), func(loss blame.Loss) bool { return s.sized(loss) != nil })
}

func (s *Search) sizeFaults() {
	for _, loss := range s.unsized() {
		if loss.Flows[0] >= len(s.latest.flows) || !s.hasTime() {
			return
		}
		f := s.latest.flows[loss.Flows[0]]
		if mtu, found := s.findMTU(f); f.large.passed {
			continue
		} else if found {
			s.sizes[f] = sizing{mtu, s.findNarrowing(f, mtu+1)}
		}
	}
}

// findMTU tries several sizes at once, since each failure costs a wait. Only a size
// that passes is proof, so the next one up is tried until chance cannot explain it.
func (s *Search) findMTU(f *flow) (mtu int, found bool) {
	passes, fails, failures, ways := f.Size(0), f.largest(), 0, 8
	if s.targetLimits {
		ways = 2
	}
	for s.hasTime() && passes < f.largest() {
		var probes []*probing.Probe
		for i := 1; i < ways; i++ {
			probes = append(probes, s.sendToTarget(f, probing.Request{Size: passes + max((fails-passes)*i/ways, 1)}))
		}
		s.await((*probing.Probe).QuietAt, probes...)
		for _, p := range probes {
			if arrived(f, p) && p.Size > passes {
				passes, failures = p.Size, 0
			}
		}
		if fails <= passes {
			fails = f.largest()
		}
		for _, p := range probes {
			if p.Size > passes {
				fails = min(fails, p.Size)
			}
			if p.Size == passes+1 {
				failures++
			}
		}
		if failures > f.tries() {
			return passes, s.task.Err() == nil
		}
	}
	f.large.passed = f.large.passed || passes >= f.largest()
	return 0, false
}

// findNarrowing sends probes of a size to each hop of a flow, each followed by a small
// one. A rate limit would silence the second sooner than the first.
func (s *Search) findNarrowing(f *flow, size int) stretch {
	last, _ := s.reach(f)
	passed, strikes := 0, make([]int, last+1)
	for range f.tries() {
		var probes []*probing.Probe
		for ttl := passed + 1; ttl <= last && s.hasTime(); ttl++ {
			probes = append(probes, s.send(f, probing.Request{TTL: ttl, Size: size}), s.send(f, probing.Request{TTL: ttl}))
		}
		s.await((*probing.Probe).QuietAt, probes...)
		for pair := range slices.Chunk(probes, 2) {
			if large, small := pair[0], pair[1]; large.Reply != nil {
				passed = max(passed, large.TTL)
			} else if small.Reply != nil {
				strikes[large.TTL]++
			}
		}
	}
	to := passed + 1
	for to <= last && strikes[to] < f.tries()-1 {
		to++
	}
	return stretch{passed, to}
}
