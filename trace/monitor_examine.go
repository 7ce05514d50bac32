package trace

import (
	"cmp"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
	"github.com/whichhop/whichhop/internal/probing/evidence"
)

// maxExaminations bounds the flows that are tried again at once.
const maxExaminations = 4

// lookAgain starts to examine a flow as soon as its round misses the target while
// other flows arrive.
func (w *watcher) lookAgain(r *round, wake *alarm) {
	f := r.flow
	if r.examined || !w.o.Multipath || !r.allSent() || check.Heard(r.final()) || !wake.passed(r.final().QuietAt()) {
		return
	}
	r.examined = true
	last := r.lastHeard()
	if f.dead != nil && f.dead.TTL == max(last, r.first) {
		return
	}
	controls := w.controlsFor(f)
	byLimit, outage := w.limit.shown && last == cmp.Or(f.guess, r.last)-1, w.turns-w.arrived > 2*maxExaminations
	if f.dead = nil; len(controls) == 0 || byLimit || outage || w.entersLoop(r) || w.examining == maxExaminations || w.unsteadyAt(f) != 0 || r.final().Err != nil {
		return
	}
	r.examining = true
	w.examining++
	w.prober.Go(func(task *probing.Task) {
		w.examine(task, r, controls)
		r.examining = false
		w.examining--
		w.task.Wake()
	})
}

// entersLoop reports whether a round that misses the target gets as far as a known
// loop. Routers that limit their errors may show only its first turn in each round.
func (w *watcher) entersLoop(r *round) bool {
	return w.loop != nil && r.lastHeard() >= w.loop[0].TTL-1 && (r.final().Reply == nil || r.final().Reply.Expired())
}

// lastHeard is the highest TTL that answered in the round, or one less than the first.
func (r *round) lastHeard() int {
	for _, p := range slices.Backward(r.probes) {
		if p.Reply != nil {
			return p.TTL
		}
	}
	return r.first - 1
}

func (w *watcher) examine(task *probing.Task, r *round, controls []*watchedFlow) {
	f := r.flow
	// A flow that stops where another is known to needs no test of its own, which
	// would spend the replies that the target allows.
	known := w.holeAfter(f, r.lastHeard())
	if slices.ContainsFunc(w.flows, func(other *watchedFlow) bool { return other.dead != nil && *other.dead == known }) {
		if task.Await((*probing.Probe).LostAt, r.probes...); r.final().Reply == nil && w.holeAfter(f, r.lastHeard()) == known {
			f.dead = &known
		}
		return
	}
	suspect := &check.Suspect{Flow: f.Flow, Since: r.final().Sent}
	limited := w.arrival != nil && mayLimit(w.arrival.Reply) && w.Interval >= check.Refill/2
	check.Flows(task, []*check.Suspect{suspect}, w.o.request(w.o.MaxTTL), w.o.Wait, func(failures int) *probing.Flow {
		if failures > maxExaminations || failures >= len(controls) && !limited {
			return nil
		}
		if failures > 0 && limited { // the target's next reply is for this
			w.holdRounds(2 * check.Refill)
			task.SleepUntil(task.Now().Add(check.Refill))
		}
		return controls[failures%len(controls)].Flow
	})
	if limited { // or else the next round would miss for want of the reply that this took
		w.holdRounds(check.Refill)
	}
	if !suspect.Dead || r.final().Reply != nil {
		return
	}
	// A rate limit may have kept a router quiet in the round, and the last may since
	// have found that its neighbour is gone. Or the fault came while the round was under way.
	heard := r.lastHeard()
	last := w.furthestAnswer(task, f, max(heard, r.first), min(r.last-1, heard+2*lookahead))
	if last < heard {
		task.SleepUntil(task.Now().Add(check.Refill))
		last = w.furthestAnswer(task, f, r.first, heard)
	}
	f.dead = new(w.holeAfter(f, last))
}

// furthestAnswer probes some hops, and returns the highest TTL that answers, or 0.
func (w *watcher) furthestAnswer(task *probing.Task, f *watchedFlow, from, to int) (furthest int) {
	var probes []*probing.Probe
	for ttl := from; ttl <= to; ttl++ {
		probes = append(probes, task.Send(f.Flow, w.o.request(ttl)))
	}
	task.Await((*probing.Probe).QuietAt, probes...)
	for _, p := range probes {
		if p.Reply != nil {
			f.note(p, w.ledger.Target)
			furthest = p.TTL
		}
	}
	return furthest
}

func (w *watcher) holdRounds(d time.Duration) {
	if until := w.task.Now().Add(d); until.After(w.due) {
		w.due = until
	}
}

// holeAfter is the finding for a flow that is dead past a TTL.
func (w *watcher) holeAfter(f *watchedFlow, ttl int) Finding {
	last := f.path[ttl]
	if last == nil {
		return vanishing(w.o.FirstTTL, nil, icmpext.Multipath{}, "", false)
	}
	next := ""
	if reply := f.path[ttl+1]; reply != nil && reply.Expired() {
		next = evidence.Identity(reply).Label()
	}
	return vanishing(ttl, last, last.Extensions.Multipath, next, ttl+1 == cmp.Or(f.guess, f.end))
}

// controlsFor returns up to three flows that have arrived: first those that share
// the fewest routers with f, and of them the latest.
func (w *watcher) controlsFor(f *watchedFlow) []*watchedFlow {
	controls := slices.DeleteFunc(slices.Clone(w.flows), func(c *watchedFlow) bool { return c == f || c.arrived == 0 || c.missed > 0 || c.dead != nil })
	shared := func(c *watchedFlow) (n int) {
		for _, p := range c.routers() {
			if slices.Contains(f.routers(), p) {
				n++
			}
		}
		return n
	}
	slices.SortStableFunc(controls, func(a, b *watchedFlow) int { return cmp.Or(shared(a)-shared(b), b.arrived-a.arrived) })
	return controls[:min(len(controls), 3)]
}
