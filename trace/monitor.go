package trace

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
)

const (
	// maxOpenRounds keeps the probes in flight fewer than there are numbers for them.
	maxOpenRounds = 400
	// widestGap is the most time between two probes of a round.
	widestGap = 25 * time.Millisecond
	// pauseCheck is the longest that a pause goes unnoticed, or its end.
	pauseCheck = 20 * time.Millisecond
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
	// OnLateReply, if set, is called with a finished round again, corrected, when a
	// reply to it comes within a minute after all. At its end the monitor then waits
	// for such replies, up to two and a half times [Options.Wait].
	OnLateReply func(Round)
}

// Round is one probe for each hop of one flow.
type Round struct {
	// Result has no Graph. A hop's Sent is 0 if it may have had a reply that could
	// not be used. Its Findings include what earlier rounds and further probes showed.
	Result
	Start time.Time
	// Number counts the rounds of all flows, from 0.
	Number int
	// Flow counts from 0 to Flows-1. Flows grows when more paths are found.
	Flow, Flows int
	// SendError is why a probe could not be sent. Such a probe counts as lost.
	SendError error
	// Expected has a hop, without round trips, for each silent one where it is known
	// who answers this flow.
	Expected []Hop
}

// Run probes until the rounds are done or ctx ends. Every round is the same
// flow. With [Options.Multipath] it first finds every path, and then gives
// rounds in turn to a few flows that cover them. If those lose probes now and
// then, it sends further probes for up to a minute to find a [LossyLink].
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
	prober, err := probing.Open(ctx, o.config(target))
	if err != nil {
		return err
	}
	defer prober.Close()
	w := &watcher{Monitor: m, prober: prober, task: prober.Main(), o: o, coverage: coverage{visited: map[place]int{}}}
	if w.ledger, err = prober.Ledger(target); err != nil {
		return err
	}
	return w.run()
}

// watcher is the strategy of a running Monitor.
type watcher struct {
	Monitor
	prober *probing.Prober
	task   *probing.Task
	ledger *probing.Ledger
	o      Options

	flows []*watchedFlow
	open  []*round // oldest first
	// corrected holds finished rounds that have had a late reply.
	corrected []*round
	// owed holds the latest rounds that lack a reply.
	owed []*round

	turns    int       // rounds started, scouts' included
	arrived  int       // the turn of the latest arrival
	reported int       // of the rounds
	due      time.Time // of the next round
	// sendsFail is set when a probe could not be sent since the last round began.
	sendsFail bool
	// hostChecked is when this host's address was last looked at.
	hostChecked time.Time

	limit limitWatch
	loss  lossWatch
	coverage
}

func (w *watcher) run() error {
	if err := w.openFlows(); err != nil {
		return err
	}
	for w.task.Err() == nil && (len(w.open) > 0 || !w.allStarted()) {
		if w.step(); w.ledger.Err() != nil {
			return w.ledger.Err()
		}
	}
	if w.OnLateReply != nil {
		w.linger()
	}
	return w.task.Err()
}

func (w *watcher) wants(f *watchedFlow) bool { return w.Rounds == 0 || f.rounds < w.Rounds }

func (w *watcher) allStarted() bool { return !slices.ContainsFunc(w.flows, w.wants) }

// step hands over finished rounds, and then sends what is due or waits.
func (w *watcher) step() {
	if len(w.open) == 0 {
		w.relearn()
	}
	wake := alarm{now: w.task.Now(), at: w.task.Now().Add(pauseCheck)}
	w.limit.weigh(&wake)
	for _, r := range w.open {
		w.lookFurther(r, &wake)
		w.lookAgain(r, &wake)
	}
	for len(w.open) > 0 && w.open[0].finished(&wake) {
		if len(w.open) == 1 && w.allStarted() {
			if w.awaitLossSearch() {
				break
			}
			if w.outpacesLinux() {
				w.limit.conclude(w.task, w.o.request(w.o.MaxTTL))
			}
		}
		w.finish(w.open[0])
		w.open = slices.Delete(w.open, 0, 1)
	}
	w.handOverCorrections()
	if i := slices.IndexFunc(w.open, func(r *round) bool { return !r.allSent() }); i >= 0 {
		if r := w.open[i]; wake.passed(r.nextSend) {
			w.send(r)
			return
		}
	} else if w.mayStart() && wake.passed(w.due) {
		w.start(wake.now)
		return
	}
	if len(w.open) > 0 || !w.allStarted() {
		w.task.Wait(wake.at)
	}
}

func (w *watcher) mayStart() bool {
	return !w.allStarted() && (w.Paused == nil || !w.Paused()) && len(w.open) < maxOpenRounds && !w.loss.testingLimit &&
		!slices.ContainsFunc(w.flows, func(f *watchedFlow) bool { return f.confused })
}

func (w *watcher) start(now time.Time) {
	if now.Sub(w.hostChecked) >= time.Second/2 {
		w.ledger.FollowHost(w.sendsFail)
		w.hostChecked, w.sendsFail = now, false
	}
	f := w.nextFlow()
	r := &round{flow: f, start: now, nextSend: now, first: w.o.FirstTTL, last: f.reach(w.o)}
	r.gap = min(w.Interval/time.Duration(r.last-r.first+1), widestGap)
	w.open = append(w.open, r)
	f.rounds++
	w.turns++
	// Rounds that a pause or a stall held back are not made up for.
	if w.due = w.due.Add(w.Interval); w.due.Before(now.Add(w.Interval / 2)) {
		w.due = now.Add(w.Interval)
	}
}

func (w *watcher) handOverCorrections() {
	for _, r := range w.corrected {
		w.OnLateReply(w.describe(r))
	}
	w.corrected = w.corrected[:0]
}

// linger waits for the replies that may still come: not those of a hop that is always
// silent, nor those that the target's rate limit explains.
func (w *watcher) linger() {
	for _, r := range w.owed {
		for _, p := range r.probes {
			mayCome := func() bool {
				return p.Reply == nil && p.Err == nil && p.TTL <= r.last && !w.limit.shown && (r.flow.path[p.TTL] != nil || r.flow.end == 0)
			}
			for until := p.Sent.Add(w.o.Wait * 5 / 2); mayCome() && w.task.Err() == nil && until.After(w.task.Now()); {
				w.task.Wait(until)
				w.handOverCorrections()
			}
		}
	}
	w.handOverCorrections()
}
