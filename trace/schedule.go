package trace

import (
	"slices"
	"time"
)

// Every probe with too high a TTL reaches the target, and Linux answers a burst
// of only six. So a trace runs just a little ahead of the answers, and a hop
// gets its further probes once it is known not to lie past the target.
const (
	// stagger, plus half the slowest round trip, is a hop's head start.
	stagger = 25 * time.Millisecond
	// lookahead is how many hops past the furthest answer are probed before the
	// first of them counts as silent.
	lookahead = 3
	// patience, plus the slowest round trip, is when a hop counts as silent.
	patience = 250 * time.Millisecond
	// minWait keeps the here and near rules from giving up on a busy router.
	minWait = 250 * time.Millisecond
)

// alarm finds the earliest future time among those that it is asked about.
type alarm struct{ now, at time.Time }

func (a *alarm) passed(t time.Time) bool {
	if !t.After(a.now) {
		return true
	}
	if t.Before(a.at) {
		a.at = t
	}
	return false
}

// expire stops awaiting the queries whose time is up.
func (t *tracer) expire(wake *alarm) {
	t.flight.expire(wake, t.o.Wait)
	for _, q := range t.probes {
		if q.awaited && (q.ttl > t.last || wake.passed(q.sent.Add(t.timeout(q)))) {
			q.awaited = false
		}
	}
}

// timeout applies traceroute's here and near rules.
func (t *tracer) timeout(q *query) time.Duration {
	for ttl := q.ttl; ttl <= t.furthest && !q.alone; ttl++ {
		factor := t.o.Near
		if ttl == q.ttl {
			factor = t.o.Here
		}
		for _, p := range t.hops[ttl] {
			if p.answer != nil && factor > 0 {
				return time.Duration(min(max(factor*float64(p.rtt), float64(minWait)), float64(t.o.Wait)))
			}
		}
	}
	return t.o.Wait
}

// due returns the query to send now, if there is one.
func (t *tracer) due(wake *alarm) *query {
	if n := len(t.probes); n > 0 && t.o.SendWait > 0 && !wake.passed(t.probes[n-1].sent.Add(t.o.SendWait)) {
		return nil
	}
	awaited := 0
	for _, hop := range t.hops[t.next : t.last+1] {
		for _, q := range hop {
			if q.awaited {
				awaited++
			}
		}
	}
	if awaited >= t.o.Parallel || slices.ContainsFunc(t.flight.queries, func(q *query) bool { return q.alone }) {
		return nil
	}
	for _, hop := range t.hops[t.next : t.last+1] {
		if i := slices.IndexFunc(hop, func(q *query) bool { return q.tooBig }); i >= 0 {
			return hop[i]
		}
		if i := slices.IndexFunc(hop, (*query).needsRepeat); i >= 0 {
			if !t.flight.empty() {
				return nil
			}
			hop[i].alone = true
			return hop[i]
		}
	}
	for ttl := t.next; ttl <= min(t.frontier, t.last); ttl++ {
		if len(t.hops[ttl]) < t.o.Queries && t.heardOrSilent(ttl, wake) {
			return t.newQuery(ttl)
		}
	}
	if t.frontier < t.last && t.mayAdvance(wake) {
		t.frontier++
		return t.newQuery(t.frontier)
	}
	return nil
}

func (t *tracer) newQuery(ttl int) *query {
	q := &query{ttl: ttl}
	t.hops[ttl] = append(t.hops[ttl], q)
	return q
}

func (t *tracer) heardOrSilent(ttl int, wake *alarm) bool {
	return t.heardWithin(ttl, patience+t.slowest, wake)
}

// heardWithin reports whether this hop or a later one has answered, or has had
// the time given to do so.
func (t *tracer) heardWithin(ttl int, d time.Duration, wake *alarm) bool {
	if ttl <= t.furthest {
		return true
	}
	first := t.hops[ttl][0]
	return !first.awaited || wake.passed(first.sent.Add(d))
}

func (t *tracer) mayAdvance(wake *alarm) bool {
	return t.heardWithin(t.frontier, stagger+t.slowest/2, wake) && t.heardOrSilent(t.frontier+1-lookahead, wake)
}
