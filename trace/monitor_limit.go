package trace

import (
	"math/bits"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
)

const (
	// limitRecheck is how long a verdict on the target's rate limit stands.
	limitRecheck = 30 * time.Second
	// A limit with nothing to spare may still answer every round. It explains misses
	// only once so many missed rounds have had all their extras go unanswered too.
	silentBursts = 2
)

// limitWatch tells a target's rate limit from loss while rounds go on. Once the
// target misses often, extra probes follow its own at once. An exhausted limit
// answers none of them, so they take nothing from the rounds. Loss lets them through.
type limitWatch struct {
	shown bool

	// pending holds each round's last probe and its extras, until they are quiet.
	pending [][]*probing.Probe
	// misses has a bit for each of the latest rounds, set if the target missed it.
	misses uint32
	test   check.Limit
	silent int // bursts
	// escalated is set once a single extra went unanswered behind an answered probe.
	escalated bool
	nextTest  time.Time
	// answered is the latest probe that the target answered.
	answered *probing.Probe
}

func (l *limitWatch) suspected(now time.Time) bool {
	const window = 1<<20 - 1
	return bits.OnesCount32(l.misses&window) >= 2 && !now.Before(l.nextTest) && l.answered != nil && now.Sub(l.answered.Sent) < 10*check.Refill
}

// extras is how many probes should follow a round's last.
func (l *limitWatch) extras(now time.Time) int {
	switch {
	case !l.suspected(now):
		return 0
	case l.escalated:
		return check.Followers
	}
	return 1
}

func (l *limitWatch) expect(burst []*probing.Probe) { l.pending = append(l.pending, burst) }

// weigh takes in the bursts that have had their time.
func (l *limitWatch) weigh(wake *alarm) {
	for len(l.pending) > 0 {
		burst := l.pending[0]
		if last := burst[len(burst)-1]; !check.Heard(last) && !wake.passed(last.QuietAt()) {
			return
		}
		l.pending = l.pending[1:]
		if l.misses <<= 1; check.Heard(burst[0]) {
			l.answered = burst[0]
		} else {
			l.misses |= 1
		}
		if len(burst) == 1 || wake.now.Before(l.nextTest) {
			l.shown = l.shown && l.misses != 0
			continue
		}
		l.test.Add(burst, 1)
		l.escalated = l.escalated || l.answered == burst[0]
		if len(burst) > check.Followers && !slices.ContainsFunc(burst, check.Heard) {
			l.silent++
		}
		if l.test.Shown() && l.silent >= silentBursts || l.test.Refuted() {
			l.shown, l.nextTest = l.test.Shown(), wake.now.Add(limitRecheck)
			l.test, l.silent, l.escalated = check.Limit{}, 0, false
		}
	}
}

// conclude settles a suspicion that a short run has left open.
func (l *limitWatch) conclude(task *probing.Task, r probing.Request) {
	if !l.shown && l.suspected(task.Now()) {
		l.shown = check.TargetLimits(task, l.answered.Flow, r, 2)
	}
}

// outpacesLinux reports whether rounds come faster than Linux answers. Otherwise it
// is not enough to show that the target has a limit: the watch's own tests may have spent it.
func (w *watcher) outpacesLinux() bool { return w.Interval < check.Refill }
