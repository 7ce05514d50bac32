package trace

import (
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
	"github.com/whichhop/whichhop/internal/probing/search"
)

// The few flows of a watch cannot tell a link's loss from loss on one flow's way
// back. So once they lose probes, locate's search runs beside the rounds.

const (
	// gapsForSearch is how often flows must have missed the target and come back.
	gapsForSearch = 3
	// searchTime bounds a search, and lastSearchWait how long it may outlast the rounds.
	searchTime, lastSearchWait = time.Minute, 15 * time.Second
	// The rest between two searches starts at the first of these, and doubles.
	leastRest, mostRest = time.Minute, 16 * time.Minute
	// A search sends ten probes an interval, within these rates. The lower is the
	// daemon's default limit, and half of FreeBSD's.
	leastSearchRate, mostSearchRate = 100, 1000
	searchedLossPercent             = 2
	// A finding ends when flows have arrived for this many times the usual turns between gaps.
	gapsToForget = 10
)

// lossWatch follows the gaps: runs of rounds that miss the target, after which their flow arrives again.
type lossWatch struct {
	// gaps counts those since the turn firstGap, and fresh those since the latest search.
	gaps, fresh       int
	firstGap, lastGap int

	// search is nil unless one is under way. Rounds wait while it is testingLimit.
	search       *search.Search
	testingLimit bool
	// targetLimits ends all searching, which would take the replies that rounds need.
	targetLimits bool
	rest         time.Duration
	nextSearch   time.Time

	found []Finding
}

// lossyLinks takes in a finished round, and returns the findings that stand.
func (w *watcher) lossyLinks(endsGap bool) []Finding {
	l := &w.loss
	if len(w.flows) < 2 || w.perPacket != 0 {
		return nil
	}
	if l.gaps >= gapsForSearch && l.search == nil && w.turns-l.lastGap > gapsToForget*max((l.lastGap-l.firstGap)/(l.gaps-1), len(w.flows)) {
		l.gaps, l.fresh, l.found = 0, 0, nil
	}
	if endsGap && !w.limit.shown {
		if l.gaps == 0 {
			l.firstGap = w.turns
		}
		l.gaps, l.fresh, l.lastGap = l.gaps+1, l.fresh+1, w.turns
	}
	if l.fresh >= gapsForSearch && l.search == nil && !l.targetLimits && !w.limit.shown && !w.task.Now().Before(l.nextSearch) {
		w.searchForLoss()
	}
	return l.found
}

func (w *watcher) searchForLoss() {
	l := &w.loss
	rate := min(max(int(10*time.Second/w.Interval), leastSearchRate), mostSearchRate)
	task := w.prober.Go(func(task *probing.Task) {
		if l.targetLimits = w.testTargetLimit(task); !l.targetLimits {
			task.Gap = time.Second / time.Duration(rate)
			if l.search.Greet([]netip.Addr{w.ledger.Target}, w.o.Wait) == nil { // the rounds show whatever made it fail
				l.search.Run()
				l.take(l.search.Outcome())
			}
		}
		l.search.Close()
		l.search, l.fresh, l.rest = nil, 0, min(max(2*l.rest, leastRest), mostRest)
		l.nextSearch = task.Now().Add(l.rest)
	})
	l.search = search.New(w.prober, task, search.Options{
		LossPercent: searchedLossPercent, Started: task.Now(), Time: searchTime, Rate: rate,
		MaxTTL: w.o.MaxTTL, Size: w.o.request(w.o.MaxTTL).Size, OnlyLossyLinks: true,
	})
}

// testTargetLimit holds the rounds back meanwhile, or they would miss for want of the replies that it takes.
func (w *watcher) testTargetLimit(task *probing.Task) bool {
	if w.arrival == nil || !mayLimit(w.arrival.Reply) {
		return false
	}
	w.loss.testingLimit = true
	defer func() { w.loss.testingLimit = false }()
	for task.Err() == nil && slices.ContainsFunc(w.open, func(r *round) bool { return !r.allSent() }) {
		task.SleepUntil(task.Now().Add(pauseCheck))
	}
	latest := slices.MaxFunc(w.flows, func(a, b *watchedFlow) int { return a.arrived - b.arrived })
	limits := check.TargetLimits(task, latest.Flow, w.o.request(w.o.MaxTTL), check.LinuxBurst)
	if limits {
		w.holdRounds(2 * check.Refill)
	}
	return limits
}

// take keeps the earlier findings if a search ended with nothing to say.
func (l *lossWatch) take(o search.Outcome) {
	var found []Finding
	for _, f := range o.Faults {
		if f.Kind == search.Loss && f.Direction == search.Forward {
			from := o.Nodes[o.Links[f.Culprit.Links[0]].From]
			found = append(found, Finding{LossyLink, max(from.TTL, 1), f.Message})
		}
	}
	if l.targetLimits = o.TargetPace > 0; found != nil || o.Obstacle == "" {
		l.found = found
	}
}

// awaitLossSearch reports whether the last round must wait, so that it can carry the findings.
func (w *watcher) awaitLossSearch() bool {
	if w.loss.search != nil {
		w.loss.search.EndBy(w.task.Now().Add(lastSearchWait))
	}
	return w.loss.search != nil
}
