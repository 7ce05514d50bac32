// Package check holds the experiments that say what a silence means: a target that
// limits its errors, or a flow that is dead.
package check

import (
	"time"

	"github.com/whichhop/whichhop/internal/probing"
)

const (
	// Refill is how long Linux takes to allow one more error.
	Refill = time.Second
	// LinuxBurst is how many errors Linux sends before its limit bites.
	LinuxBurst = 6
	// Followers is how many probes a burst holds beyond those that a limit may answer.
	Followers = 7
)

// Heard reports whether anything came back that may have been a probe's reply.
func Heard(p *probing.Probe) bool { return p.Reply != nil || p.Doubtful || p.Discarded }

// Limit weighs bursts of probes to a target. An exhausted rate limit answers the
// first probes of a burst and no others. Loss at any rate does that to under 6% of
// bursts, so two of them show a limit.
type Limit struct {
	proofs  int
	refuted bool
}

// Add weighs a burst, of which an exhausted limit would answer up to most. One
// with no answer shows nothing.
func (l *Limit) Add(burst []*probing.Probe, most int) {
	answered := 0
	for i, p := range burst {
		if Heard(p) {
			l.refuted = l.refuted || i > answered || i >= most
			answered++
		}
	}
	if answered > 0 && len(burst) >= most+Followers {
		l.proofs++
	}
}

// Shown reports whether the target's limit explains its silence.
func (l *Limit) Shown() bool { return l.proofs >= 2 && !l.refuted }

// Refuted reports whether a burst was answered as no exhausted limit would.
func (l *Limit) Refuted() bool { return l.refuted }

// TargetLimits sends up to four bursts, a second apart, on a flow that arrives.
func TargetLimits(t *probing.Task, f *probing.Flow, r probing.Request, most int) bool {
	var (
		limit Limit
		next  time.Time
	)
	for i := 0; i < 4 && !limit.Shown() && !limit.Refuted(); i++ {
		t.SleepUntil(next)
		burst := make([]*probing.Probe, most+Followers)
		for j := range burst {
			burst[j] = t.Send(f, r)
		}
		t.Await((*probing.Probe).QuietAt, burst...)
		limit.Add(burst, most)
		next = burst[0].Sent.Add(Refill)
	}
	return limit.Shown() && t.Err() == nil
}
