package trace

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

const (
	// maxOpenRounds keeps the probes in flight fewer than there are numbers for them.
	maxOpenRounds = 200
	// widestGap is the most time between two probes of a round.
	widestGap = 25 * time.Millisecond
	// glance is the longest that one flow's socket keeps the others waiting.
	glance = 20 * time.Millisecond
)

// Monitor probes a path again and again, at a steady pace and in constant memory.
type Monitor struct {
	// Interval is the time from the start of one round to the start of the
	// next, whether or not its replies are in.
	Interval time.Duration
	// Rounds is how many rounds each flow gets. Zero sets no limit.
	Rounds int
	// Paused, if set, holds back new rounds while it reports true.
	Paused func() bool
	// OnRound is called with each finished round, in order. It should not block.
	OnRound func(Round)
}

// Round is one probe for each hop of one flow.
type Round struct {
	// Result has no Graph. A hop's Sent is 0 if a reply that does not say which
	// probe it is for may have been that hop's.
	Result
	Start time.Time
	// Flow counts from 0 to Flows-1.
	Flow, Flows int
	// SendError is why a probe could not be sent. Such a probe counts as lost.
	SendError error
}

// Run probes until the rounds are done or ctx ends. Every round is the same
// flow. With [Options.Multipath] it first finds every path, and then gives
// rounds in turn to a few flows that cover them.
//
// [Options.OnHop] gets the first sight of each hop, ahead of its round. Queries,
// Parallel and SendWait do not apply to rounds. Errors are those of [Run].
func (m Monitor) Run(ctx context.Context, target netip.Addr, o Options) error {
	target, o = target.Unmap(), o.withDefaults()
	if err := o.validateFor(target); err != nil {
		return err
	}
	if m.Interval <= 0 || m.Rounds < 0 || m.OnRound == nil {
		return errors.New("a monitor needs OnRound, a positive interval, and a number of rounds that is not negative")
	}
	if o.DiscoverMTU {
		return errors.New("a monitor keeps its probes one size, so it cannot find the MTU")
	}
	w := &watcher{Monitor: m, target: target, o: o}
	if o.Multipath {
		return w.run(ctx, func() (network, error) { return openNetwork(target, o) })
	}
	return w.run(ctx, func() (network, error) { return openWithQuotes(target, o) })
}

// watcher is the state of a running Monitor.
type watcher struct {
	Monitor
	target  netip.Addr
	o       Options
	lanes   []*lane
	open    []*round // oldest first
	started int
	due     time.Time // of the next round
	anySent bool
}

func (w *watcher) run(ctx context.Context, open func() (network, error)) error {
	defer func() {
		for _, l := range w.lanes {
			l.net.close()
		}
	}()
	err := w.openLanes(ctx, open)
	for err == nil && (len(w.open) > 0 || !w.allStarted()) {
		err = w.step(ctx)
	}
	return err
}

func (w *watcher) allStarted() bool { return w.Rounds > 0 && w.started/len(w.lanes) >= w.Rounds }

// step sends what is due, takes in replies, and hands over finished rounds.
func (w *watcher) step(ctx context.Context) error {
	if len(w.open) == 0 {
		if err := w.relearn(ctx); err != nil {
			return err
		}
	}
	wake := alarm{now: w.lanes[0].net.now()}
	wake.at = wake.now.Add(glance)
	// Replies are read first, so that none that waits in a socket counts as lost.
	for _, r := range w.open {
		if err := w.collect(ctx, r.lane, wake.now); err != nil {
			return err
		}
	}
	for len(w.open) > 0 && w.open[0].finished(&wake, w.o) {
		w.OnRound(w.close(w.open[0]))
		w.open = slices.Delete(w.open, 0, 1)
	}
	if w.mayStart() && wake.passed(w.due) {
		w.start(wake.now)
	}
	listen := w.lanes[0]
	if len(w.open) > 0 {
		r := w.open[len(w.open)-1]
		if err := w.sendDue(r, &wake); err != nil {
			return err
		}
		listen = r.lane
	}
	return w.collect(ctx, listen, wake.at)
}

func (w *watcher) mayStart() bool {
	return !w.allStarted() && (w.Paused == nil || !w.Paused()) && len(w.open) < maxOpenRounds &&
		(len(w.open) == 0 || w.open[len(w.open)-1].allSent()) &&
		!slices.ContainsFunc(w.lanes, func(l *lane) bool { return l.confused })
}

func (w *watcher) start(now time.Time) {
	flow := w.started % len(w.lanes)
	r := &round{Round: Round{Result: newResult(w.target, w.o), Start: now, Flow: flow, Flows: len(w.lanes)}, lane: w.lanes[flow]}
	r.first, r.last = w.o.FirstTTL, r.lane.reach(w.o)
	r.gap = min(w.Interval/time.Duration(r.last-r.first+1), widestGap)
	w.open = append(w.open, r)
	w.started++
	// Rounds that a pause or a stall held back are not made up for.
	if w.due = w.due.Add(w.Interval); w.due.Before(now.Add(w.Interval / 2)) {
		w.due = now.Add(w.Interval)
	}
}

// sendDue sends a round's next probe if it is time. Only the first probe of all
// can fail the run: later, a link that is down is loss like any other.
func (w *watcher) sendDue(r *round, wake *alarm) error {
	if r.allSent() || !wake.passed(r.Start.Add(time.Duration(len(r.probes))*r.gap)) {
		return nil
	}
	r.probes = append(r.probes, r.send(r.first+len(r.probes)))
	if r.SendError != nil && !w.anySent {
		return fmt.Errorf("send to %s: %w", w.target, r.SendError)
	}
	if r.allSent() && r.lane.missed && r.last == r.lane.end && r.last < w.o.MaxTTL {
		r.scout = r.send(w.o.MaxTTL)
	}
	w.anySent, wake.at = true, wake.now
	return nil
}

// collect waits until the deadline for a reply, and takes all that have come.
func (w *watcher) collect(ctx context.Context, l *lane, deadline time.Time) error {
	for {
		reply, err := l.net.receive(ctx, deadline)
		if reply == nil {
			return err
		}
		deadline = l.net.now()
		p := l.match(reply)
		if p == nil {
			continue
		}
		p.round.accept(p, reply)
		if p.answer != nil && p != p.round.scout && p.ttl <= p.round.last && !l.seasoned && w.o.OnHop != nil {
			w.o.OnHop(p.hop())
		}
	}
}

func (w *watcher) close(r *round) Round {
	for _, p := range r.probes {
		r.lane.forget(p)
		if p.ttl <= r.last {
			r.Hops = append(r.Hops, p.hop())
			r.Reached = r.Reached || p.answer != nil && p.answer.Arrived(w.target)
		}
	}
	if r.scout != nil {
		r.lane.forget(r.scout)
	}
	r.lane.conclude(r)
	r.Findings = findings(&r.Result)
	return r.Round
}
