package trace

import (
	"slices"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
)

// checkTarget asks whether a target that answers only some probes limits its errors.
func (t *onePath) checkTarget(wake *alarm) {
	probes, answered := t.hops[t.last], 0
	for _, p := range probes {
		if p.Reply != nil && mayLimit(p.Reply) && p.Reply.Arrived(t.result.Target.Address) {
			answered++
		} else if check.Heard(p) || !wake.passed(p.QuietAt()) {
			return
		}
	}
	if t.targetChecked || len(probes) < t.o.Queries || answered == 0 || answered == len(probes) {
		return
	}
	// A limit does not answer just after it has refused.
	missed := probes[slices.IndexFunc(probes, func(p *probing.Probe) bool { return p.Reply == nil })]
	soonAfter := func(p *probing.Probe) bool {
		return p.Reply != nil && p.Sent.After(missed.Sent) && p.Sent.Sub(missed.Sent) < check.Refill/10
	}
	if t.targetChecked = true; slices.ContainsFunc(slices.Concat(t.hops[t.last:]...), soonAfter) {
		return
	}
	// An exhausted limit soon allows one more. One that answered a long burst may allow as many again.
	const longBurst = 5
	if answered < longBurst {
		answered = 1
	}
	t.targetLimits = check.TargetLimits(t.task, t.flow, t.o.request(t.last), answered)
	if t.targetLimits {
		t.measureDistance()
	}
	wake.now = t.task.Now()
}

// measureDistance finds which of the silent hops before a limited target is the target itself.
func (t *onePath) measureDistance() {
	nearest := t.last
	for nearest > t.o.FirstTTL && !slices.ContainsFunc(t.hops[nearest-1], check.Heard) {
		nearest--
	}
	if nearest == t.last {
		return
	}
	t.task.SleepUntil(t.task.Now().Add(check.Refill))
	var again []*probing.Probe
	for ttl := nearest; ttl < t.last; ttl++ {
		again = append(again, t.send(ttl))
	}
	t.task.Await((*probing.Probe).QuietAt, again...)
	for _, p := range again {
		if p.Reply != nil {
			t.hops[p.TTL][0] = p
		}
	}
}
