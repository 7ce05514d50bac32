package trace

import (
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
)

// round is a Round as it is made, and for as long as a reply to it may come.
type round struct {
	flow        *watchedFlow
	number      int
	start       time.Time
	first, last int // TTLs
	gap         time.Duration
	nextSend    time.Time
	probes      []*probing.Probe
	// extras follow the last probe, with the highest TTL. They tell whether the
	// target has fallen silent because the path has grown, or by its rate limit.
	extras []*probing.Probe
	// examined is set once a miss has been looked into, and examining while it is.
	examined, examining bool
	reported            bool
	// tested holds the findings that the round's own replies do not show.
	tested []Finding
}

func (r *round) allSent() bool { return r.first+len(r.probes) > r.last }

// final is the probe that should end the path. The round must be all sent.
func (r *round) final() *probing.Probe { return r.probes[r.last-r.first] }

func (r *round) finished(wake *alarm) bool {
	return r.allSent() && !r.examining && !slices.ContainsFunc(r.probes[:r.last-r.first+1], wake.awaited)
}

func (w *watcher) send(r *round) {
	f, request := r.flow, w.o.request(r.first+len(r.probes))
	request.OnReply = func(p *probing.Probe) { w.accept(r, p) }
	p := w.task.Send(f.Flow, request)
	r.probes, r.nextSend = append(r.probes, p), r.nextSend.Add(r.gap)
	w.sendsFail = w.sendsFail || p.Err != nil
	if p.TTL != f.end || p.Err != nil || f.dead != nil || f.scout {
		return
	}
	extras := w.limit.extras(p.Sent)
	if f.missed >= 2 && f.end < w.o.MaxTTL {
		extras = max(extras, 1)
	}
	for range extras {
		r.extras = append(r.extras, w.task.Send(f.Flow, w.o.request(w.o.MaxTTL)))
	}
	if f.path[f.end] != nil && mayLimit(f.path[f.end]) {
		w.limit.expect(append([]*probing.Probe{p}, r.extras...))
	}
}

// lookFurther goes on past where other flows found the target, if this one does not.
func (w *watcher) lookFurther(r *round, wake *alarm) {
	f := r.flow
	if r.last == f.guess && r.last < w.o.MaxTTL && f.dead == nil && r.allSent() && !check.Heard(r.final()) && wake.passed(r.final().QuietAt()) {
		f.end, r.last, r.nextSend = 0, min(r.last+2*lookahead, w.o.MaxTTL), wake.now
	}
}

func (w *watcher) accept(r *round, p *probing.Probe) {
	f := r.flow
	if p.TTL > r.last {
		return
	}
	if f.note(p, w.ledger.Target) {
		w.pathsChanged = true
	}
	switch {
	case !p.Reply.Expired():
		r.last = p.TTL
		if f.dead = nil; f.unsteadyAt() == 0 || p.TTL > f.end {
			f.end = p.TTL
		}
	case p.TTL == f.end && p.TTL == r.last && r.reported:
		f.end = 0
	case p.TTL == f.end && p.TTL == r.last: // the path has grown
		f.end, r.last, r.nextSend = 0, w.o.MaxTTL, w.task.Now()
	}
	if p.Reply.Arrived(w.ledger.Target) {
		f.arrived, w.arrived = w.turns, w.turns
	}
	if r.reported && w.OnLateReply != nil && !slices.Contains(w.corrected, r) {
		r.tested = slices.DeleteFunc(r.tested, func(found Finding) bool { return found.Kind == BlackHole && f.dead == nil })
		w.corrected = append(w.corrected, r)
	}
	if !f.seasoned && !f.scout && w.o.OnHop != nil {
		w.o.OnHop(newHop(p.TTL, p))
	}
}

// finish reports a round, unless it was a scout's that found nothing new.
func (w *watcher) finish(r *round) {
	f := r.flow
	recovered := f.missed > 0 && r.final().Reply != nil
	f.conclude(r, w.task.Now())
	if f.scout && !w.adopt(f) {
		return
	}
	w.owed = slices.DeleteFunc(w.owed, func(old *round) bool { return w.task.Now().Sub(old.start) > 3*w.o.Wait })
	if f.dead == nil && slices.ContainsFunc(r.probes, func(p *probing.Probe) bool { return p.Reply == nil }) {
		w.owed = append(w.owed, r)
	}
	if f.dead != nil {
		r.tested = append(r.tested, *f.dead)
	} else if w.entersLoop(r) {
		r.tested = append(r.tested, w.loop...)
	}
	if ttl := w.unsteadyAt(f); ttl != 0 {
		r.tested = append(r.tested, perPacket(ttl))
		f.guess = f.end // the next packet may go a longer way
	}
	if w.limit.shown && f.end != 0 {
		r.tested = append(r.tested, targetLimit(f.end, w.o))
	}
	r.tested = append(r.tested, w.lossyLinks(recovered)...)
	r.number, r.reported = w.reported, true
	w.reported++
	w.OnRound(w.describe(r))
}

func (w *watcher) describe(r *round) Round {
	f := r.flow
	d := Round{Result: newResult(r.start, w.ledger, w.o), Start: r.start, Number: r.number, Flow: f.index, Flows: len(w.flows)}
	for _, p := range slices.Concat(r.probes, r.extras) {
		if p.Err != nil {
			d.SendError = p.Err
		} else {
			d.ProbesSent++
		}
		if p.Discarded {
			d.Discarded++
		}
	}
	for _, p := range r.probes[:r.last-r.first+1] {
		hop := newHop(p.TTL, p)
		if p.Reply == nil && (p.Doubtful || p.Discarded) {
			hop.Sent = 0
		} else if p.Reply == nil && f.path[p.TTL] != nil {
			d.Expected = append(d.Expected, hopsOf(f.path[:p.TTL+1], p.TTL)...)
		}
		d.Hops = append(d.Hops, hop)
	}
	d.Reached = d.Distance() != 0
	d.Findings = findings(&d.Result, r.tested...)
	return d
}
