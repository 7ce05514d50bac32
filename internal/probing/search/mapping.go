package search

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
	"github.com/whichhop/whichhop/internal/probing/fabric"
)

const (
	// minFlows is the fewest to one target. Even on one path, they may differ in their
	// ways back, or in the member of a bundle that they take.
	// usualFlows takes its place where routers answer freely.
	minFlows, usualFlows = 16, 64
	// usualWindow is how many flows are mapped in a second: just under what the daemon
	// answers by default. Only a fabric that would take very long is tried faster.
	usualWindow, minWindow, maxWindow = 90, 4, 1000
	// lookahead is how far a flow is followed past the last hop that answered it.
	lookahead = 5
)

// mapper learns the flows' paths, in batches a second apart, so that each starts
// with something left of every router's rate limit.
type mapper struct {
	atlas       fabric.Atlas
	nextMapping time.Time
	window      int
	// byLimit is the share of misses that have lately turned out not to be silent routers.
	byLimit float64
	// starved is set while routers answer fewer flows than are wanted.
	starved bool
	// redrawn is set when a path may have changed since the last analysis.
	redrawn bool
	// lastHops counts the flows that met the target right after a step.
	lastHops map[lastHop]int
	// unsteady is the TTL at which flows do not keep their ways, or 0.
	unsteady int
	restarts int
	// picks counts the flows that were chosen to be mapped.
	picks int
	// explored is set once every link is likely to have been met.
	explored bool
}

type lastHop struct {
	step   fabric.Step
	target *target
}

// route is what a flow has met.
type route struct {
	// mapped is set once its path is being learned.
	mapped bool
	hops   []hop // from TTL 1
	// end is the least TTL that drew a final reply, or 0. refusal is that reply, unless it was the target's.
	end     int
	refusal *probing.Reply
	misses  int
	// reviewed is set once the path has been asked for again, since a fault was found on it.
	reviewed bool
}

type hop struct {
	step fabric.Step
	// strikes counts the silences that no rate limit explains.
	strikes int
	// missed is set while the latest probe was unanswered, and a rate limit could explain it.
	missed bool
	// repeats counts the later replies that agreed.
	repeats int
}

func (r *route) hop(ttl int) *hop {
	if ttl > len(r.hops) {
		r.hops = append(r.hops, make([]hop, ttl-len(r.hops))...)
	}
	return &r.hops[ttl-1]
}

func (r *route) lastHeard() int {
	for i, h := range slices.Backward(r.hops) {
		if h.step != (fabric.Step{}) && (r.end == 0 || i+1 < r.end) {
			return i + 1
		}
	}
	return 0
}

// forgetPaths starts anew, with the same flows.
func (s *Search) forgetPaths() {
	s.mapper = mapper{window: minFlows, byLimit: 1, lastHops: map[lastHop]int{}, redrawn: true, restarts: s.restarts, nextMapping: s.nextMapping}
	for _, f := range s.flows {
		f.route = route{}
	}
	s.forgetCounts()
}

// tries is how many silences in a row chance cannot explain on a flow.
func (f *flow) tries() int {
	const least, most = 3, 20
	if f.lost == 0 || f.dead() {
		return least
	}
	rate := float64(f.lost+1) / float64(f.sent+2)
	return min(max(int(math.Ceil(math.Log(1e-4)/math.Log(rate))), least), most)
}

// known reports whether a hop has answered in full, or is shown not to.
func (s *Search) known(f *flow, ttl int) bool {
	h := f.hop(ttl)
	return h.step != fabric.Step{} && !s.atlas.Bare(ttl, h.step) || h.strikes >= f.tries()
}

// reach returns the last TTL to ask a flow for, and whether the target comes next.
func (s *Search) reach(f *flow) (ttl int, arrives bool) {
	last := f.lastHeard()
	if last > 0 && f.refusal == nil {
		step := f.hop(last).step
		if s.atlas.NextHop(step) == f.target.Address || s.lastHops[lastHop{step, f.target}] >= check.Enough(1) {
			return last, true
		}
	}
	switch {
	case f.end != 0:
		return f.end - 1, f.refusal == nil
	case f.answered() && !s.targetLimits:
		return s.o.MaxTTL, false
	case f.target.distance == 0:
		return min(last+lookahead, s.o.MaxTTL), false
	}
	return min(max(last+2, f.target.distance+1), s.o.MaxTTL), false
}

// pending reports whether a flow's path is still being learned.
func (s *Search) pending(f *flow) bool {
	last, _ := s.reach(f)
	for ttl := 1; ttl <= last && f.mapped; ttl++ {
		if !s.known(f, ttl) {
			return true
		}
	}
	return false
}

// path returns a flow's, if it is known.
func (s *Search) path(f *flow) (fabric.Path, bool) {
	last, arrives := s.reach(f)
	if !f.mapped || s.pending(f) || !arrives && !f.dead() && f.refusal == nil {
		return fabric.Path{}, false
	}
	if !arrives {
		last = f.lastHeard()
	}
	p := fabric.Path{Target: f.target.index, Arrives: arrives, Steps: make([]fabric.Step, last)}
	for i := range p.Steps {
		p.Steps[i] = f.hops[i].step
	}
	return p, true
}

// mapPaths sends one batch, if it is time to.
func (s *Search) mapPaths() {
	if s.task.Now().Before(s.nextMapping) {
		return
	}
	before := s.ProbesSent()
	batch, wanted := s.nextBatch()
	var probes [][]*probing.Probe // by TTL, as in the batch
	for ttl := 1; s.hasTime() && slices.ContainsFunc(batch, func(f *flow) bool { last, _ := s.reach(f); return last >= ttl }); ttl++ {
		sent := make([]*probing.Probe, len(batch))
		for i, f := range batch {
			// A reply that quotes too little can be placed only if no other is awaited.
			muddled := f.HasAnonymousReplies() && f.ClearAt().After(s.task.Now())
			if last, _ := s.reach(f); ttl <= last && !s.known(f, ttl) && !muddled && s.hasTime() {
				sent[i] = s.ask(f, ttl)
			}
		}
		s.await((*probing.Probe).HeadStartAt, present(sent)...)
		probes = append(probes, sent)
	}
	s.await((*probing.Probe).QuietAt, present(slices.Concat(probes...))...)
	struck, missed := s.countStrikes(batch, probes)
	s.adjustWindow(len(batch)-struck, missed, wanted)
	s.checkSteadiness()
	if s.ProbesSent() > before {
		s.nextMapping = s.task.Now().Add(check.Refill)
	}
}

func present(probes []*probing.Probe) []*probing.Probe {
	return slices.DeleteFunc(slices.Clone(probes), func(p *probing.Probe) bool { return p == nil })
}

// nextBatch returns the flows to map now, and how many there would be without a
// rate limit. Those that may be silent come first, where a silence counts, and then
// those that have lost probes.
func (s *Search) nextBatch() (batch []*flow, wanted int) {
	var spare []*flow
	for _, f := range s.flows {
		if s.pending(f) {
			batch = append(batch, f)
		} else if !f.mapped {
			spare = append(spare, f)
		}
	}
	slices.SortStableFunc(batch, func(a, b *flow) int { return cmp.Or(s.strikes(b)-s.strikes(a), b.misses-a.misses) })
	slices.SortStableFunc(spare, func(a, b *flow) int { return b.lost - a.lost })
	// A flow that meets silence takes nothing of any router's limit.
	room := s.window
	for _, f := range batch {
		if s.strikes(f) > 0 {
			room++
		}
	}
	lacking := s.flowsLacking()
	for _, f := range batch {
		lacking[f.target.index]--
	}
	wanted = len(batch)
	for _, n := range lacking {
		wanted += max(n, 0)
	}
	for len(batch) < room && slices.Max(lacking) > 0 {
		t := s.targets[slices.Index(lacking, slices.Max(lacking))]
		var f *flow
		// Every other flow is taken as it comes, so that the healthy links are met too.
		if i := slices.IndexFunc(spare, func(f *flow) bool { return !f.mapped && f.target == t && (f.lost == 0 || s.picks%2 == 0) }); i >= 0 {
			f = spare[i]
		} else if f = s.open(t); f == nil {
			break
		}
		s.picks++
		f.mapped, batch = true, append(batch, f)
		lacking[t.index]--
	}
	return batch[:min(len(batch), room)], wanted
}

// strikes is the most that any hop of a flow has which is not yet known.
func (s *Search) strikes(f *flow) (n int) {
	for i, h := range f.hops {
		if !s.known(f, i+1) {
			n = max(n, h.strikes)
		}
	}
	return n
}

// flowsLacking returns how many more flows each target needs: to meet every link, or
// to tell suspects apart.
func (s *Search) flowsLacking() []int {
	a := s.latest
	lacking, known := make([]int, len(s.targets)), make([]int, len(s.targets))
	for _, f := range a.flows {
		known[f.target.index]++
	}
	for i := range lacking {
		lacking[i] = min(max(s.window/len(s.targets), minFlows), usualFlows) - known[i]
	}
	for _, fork := range a.Forks {
		need := check.Enough(fork.Links)
		if fork.Listed > fork.NextHops {
			need = 2 * check.Enough(fork.Listed)
		}
		if have := len(fork.Paths); have < need {
			lacking[fork.Target] = max(lacking[fork.Target], min((need-have)*known[fork.Target]/have, 4*known[fork.Target]))
		}
	}
	for t := range a.needFlows {
		lacking[t.index] = max(lacking[t.index], minFlows, known[t.index]/5)
	}
	return lacking
}

// covered reports whether every link is likely to have been met.
func (s *Search) covered() bool {
	return slices.Max(s.flowsLacking()) <= 0 && (s.explored || !slices.ContainsFunc(s.flows, s.pending))
}

// ask sends a probe whose reply goes into a flow's path, whenever it comes.
func (s *Search) ask(f *flow, ttl int) *probing.Probe {
	restarts := s.restarts
	s.reportProgress()
	s.redrawn = true
	return s.send(f, probing.Request{TTL: ttl, OnReply: func(p *probing.Probe) {
		if restarts == s.restarts {
			s.enter(f, p)
		}
	}})
}

func (s *Search) enter(f *flow, p *probing.Probe) {
	s.redrawn = true
	ttl, reply := p.TTL, p.Reply
	if reply.Expired() {
		h := f.hop(ttl)
		h.step = s.atlas.Fuller(h.step, s.atlas.Step(ttl, reply))
		return
	}
	if f.end != 0 && f.end <= ttl {
		return
	}
	if f.end, f.refusal = ttl, nil; !reply.Arrived(f.target.Address) {
		f.refusal = reply
		// A router with no route has been reached. Other refusals come from the router before.
		if reply.Reason() == icmpext.NetworkUnreachable && reply.Extensions.Underlay.IsZero() {
			if step := s.atlas.Step(ttl, reply); ttl == 1 || s.atlas.Diverge(f.hop(ttl-1).step, step) {
				f.hop(ttl).step, f.end = step, ttl+1
			}
		}
	} else if f.lastHeard() == ttl-1 {
		if f.target.distance = max(f.target.distance, ttl); ttl > 1 {
			s.lastHops[lastHop{f.hop(ttl - 1).step, f.target}]++
		}
	}
}

// countStrikes notes the silences from before any router of their hop had answered in
// the batch, since no limit can have been spent then. It returns how many flows had
// only those, and how many had others.
func (s *Search) countStrikes(batch []*flow, probes [][]*probing.Probe) (struck, missed int) {
	strikes, misses, recovered, silent := map[*flow]bool{}, map[*flow]bool{}, 0, 0
	for _, sent := range probes {
		spent := false
		for i, p := range sent {
			if p == nil || p.Err != nil {
				continue
			}
			f, h := batch[i], batch[i].hop(p.TTL)
			last, _ := s.reach(f)
			again := h.missed
			switch h.missed = false; {
			case p.TTL > last || p.Reply != nil && s.known(f, p.TTL) || p.Doubtful:
				if spent = spent || check.Heard(p); again {
					recovered++
				}
			case spent:
				f.misses++
				h.missed, misses[f] = true, true
			default:
				h.strikes++
				if strikes[f] = true; again {
					silent++
				}
			}
		}
	}
	if recovered+silent > 0 {
		s.byLimit = float64(recovered) / float64(recovered+silent)
	}
	for f := range misses {
		delete(strikes, f)
	}
	return len(strikes), len(misses)
}

// adjustWindow keeps near what the routers have just answered, or tries more if that was all.
func (s *Search) adjustWindow(asked, missed, wanted int) {
	limited, most := int(math.Round(float64(missed)*s.byLimit)), usualWindow
	if wanted > maxWindow {
		most = maxWindow
	}
	next := (asked - limited) * 3 / 2
	if limited <= asked/8 {
		next = max(4*asked, s.window)
	}
	s.window = min(max(next, minWindow), most)
	s.starved = s.window < minFlows && wanted > s.window
}
