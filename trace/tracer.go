package trace

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// query is one of a hop's measurements. It takes one probe, and another if the
// reply may have been anonymous or the probe has to shrink.
type query struct {
	ttl    int
	id     probeID   // of the latest probe
	sent   time.Time // of the latest probe
	answer *Responder
	rtt    time.Duration
	// awaited is set from sending until the answer or the timeout.
	awaited bool
	// doubtful is set when an anonymous reply may have been this query's.
	doubtful bool
	// alone is set once the query has been repeated with nothing else in flight.
	alone bool
	// tooBig is set until the query has been repeated with a smaller probe.
	tooBig bool
}

func (q *query) needsRepeat() bool { return q.doubtful && q.answer == nil && !q.awaited && !q.alone }

// tracer is the state of one trace.
type tracer struct {
	net    network
	o      Options
	result Result

	hops   [][]*query // by TTL
	probes []*query   // by probeID, less one
	flight flight
	mtu    mtuSearch

	next     int // the first TTL not yet reported
	frontier int // the highest TTL probed
	furthest int // the highest TTL that answered
	last     int // the lowest TTL with a final answer, or MaxTTL
	slowest  time.Duration
}

func newTracer(n network, target netip.Addr, o Options) *tracer {
	return &tracer{
		net:      n,
		o:        o,
		result:   newResult(target, o),
		mtu:      newMTUSearch(n, o),
		hops:     make([][]*query, o.MaxTTL+1),
		next:     o.FirstTTL,
		frontier: o.FirstTTL - 1,
		furthest: o.FirstTTL - 1,
		last:     o.MaxTTL,
	}
}

func (t *tracer) run(ctx context.Context) (Result, error) {
	var err error
	for err == nil && t.next <= t.last {
		if err = ctx.Err(); err == nil {
			err = t.step(ctx)
		}
	}
	if local, ok := errors.AsType[localMTUError](err); ok && local.mtu > 0 {
		return t.stopAtLocalLink(local), nil
	}
	for t.next <= min(t.furthest, t.last) {
		t.report()
	}
	t.result.Findings = findings(&t.result)
	if err != nil { // probes that were still awaited are not lost
		t.result.Findings = slices.DeleteFunc(t.result.Findings, func(f Finding) bool { return f.Kind == RateLimited })
	}
	return t.result, err
}

// step reports the hops that are complete, sends a probe if one is due, and
// takes in replies until there is more to do.
func (t *tracer) step(ctx context.Context) error {
	wake := alarm{now: t.net.now()}
	wake.at = wake.now.Add(t.o.Wait)
	t.expire(&wake)
	for t.next <= t.last && t.complete(t.next) {
		t.report()
	}
	if t.next > t.last {
		return nil
	}
	if q := t.due(&wake); q != nil {
		if err := t.send(q); err != nil {
			return err
		}
		wake.at = wake.now
	}
	for {
		r, err := t.net.receive(ctx, wake.at)
		if r == nil {
			return err
		}
		t.accept(r)
		wake.at = wake.now
	}
}

// send fails only for the first probe. Later failures, as when the local link
// goes down, count as loss.
func (t *tracer) send(q *query) error {
	t.probes = append(t.probes, q)
	q.id, q.sent, q.awaited, q.tooBig = probeID(len(t.probes)), t.net.now(), true, false
	if err := t.net.send(q.id, q.ttl); err != nil {
		if len(t.probes) == 1 {
			return fmt.Errorf("send to %s: %w", t.result.Target.Address, err)
		}
		q.awaited = false
		return nil
	}
	t.result.ProbesSent++
	t.mtu.sent(q.ttl)
	t.flight.add(q)
	return nil
}

func (t *tracer) accept(r *reply) {
	if r.discard {
		t.result.Discarded++
		return
	}
	var q *query
	switch {
	case r.id == anonymous:
		q = t.flight.attribute()
	case int(r.id) <= len(t.probes):
		q = t.probes[r.id-1]
		if r.id != q.id {
			return // for the probe that was given up, whose time is gone
		}
		t.flight.remove(q)
	}
	if q == nil || q.answer != nil || q.ttl < t.next {
		return
	}
	q.rtt = max(r.at.Sub(q.sent), time.Microsecond)
	r.responder.RTTMillis = []float64{float64(q.rtt.Microseconds()) / 1000}
	q.awaited = false
	if q.tooBig = t.mtu.shrinkFor(q.ttl, r.responder); q.tooBig {
		return
	}
	q.answer = &r.responder
	t.furthest = max(t.furthest, q.ttl)
	t.slowest = max(t.slowest, q.rtt)
	if q.answer.Reason() != icmpext.TimeExceeded {
		t.last = min(t.last, q.ttl)
	}
}

func (t *tracer) complete(ttl int) bool {
	unsettled := func(q *query) bool { return q.awaited || q.tooBig || q.needsRepeat() }
	return len(t.hops[ttl]) == t.o.Queries && !slices.ContainsFunc(t.hops[ttl], unsettled)
}

// report adds the next hop to the result.
func (t *tracer) report() {
	hop := Hop{TTL: t.next, Sent: len(t.hops[t.next]), Responders: []Responder{}}
	t.mtu.describe(&hop)
	for _, q := range t.hops[t.next] {
		if q.answer != nil {
			hop.add(*q.answer)
			t.result.Reached = t.result.Reached || q.answer.Arrived(t.result.Target.Address)
		}
	}
	t.result.Hops = append(t.result.Hops, hop)
	t.next++
	if t.o.OnHop != nil {
		t.o.OnHop(hop)
	}
}
