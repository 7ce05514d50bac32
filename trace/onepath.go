package trace

import (
	"errors"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

// lookahead is how many hops past the furthest answer are probed before the first
// of them is quiet. Every probe with too high a TTL reaches the target, and Linux
// answers a burst of only six. So a trace runs just a little ahead of the answers,
// and a hop gets its further probes once it is known not to lie past the target.
const lookahead = 3

// onePath is the strategy that probes each hop of one flow a few times.
type onePath struct {
	task    *probing.Task
	flow    *probing.Flow
	o       Options
	result  *Result
	onReply func(*probing.Probe)

	hops [][]*probing.Probe // by TTL
	// repeats are the probes that were sent again with nothing else in flight,
	// since an anonymous reply may have been theirs.
	repeats []*probing.Probe

	next     int // the first TTL not yet reported
	frontier int // the highest TTL probed
	furthest int // the highest TTL that answered
	last     int // the lowest TTL with a final answer, or MaxTTL
	// corrected is set when a hop has been answered since it was reported.
	corrected                   bool
	targetChecked, targetLimits bool
}

func traceOnePath(task *probing.Task, ledger *probing.Ledger, flow *probing.Flow, o Options, result *Result) error {
	t := &onePath{
		task: task, flow: flow, o: o, result: result, hops: make([][]*probing.Probe, o.MaxTTL+1),
		next: o.FirstTTL, frontier: o.FirstTTL - 1, furthest: o.FirstTTL - 1, last: o.MaxTTL,
	}
	t.onReply = t.accept
	for task.Err() == nil && t.next <= t.last {
		if t.step(); ledger.Err() != nil {
			return stopAtLocalLink(ledger.Err(), o, result)
		}
	}
	for t.next <= min(t.furthest, t.last) {
		t.report()
	}
	if t.corrected {
		result.Hops = result.Hops[:0]
		for ttl := o.FirstTTL; ttl < min(t.next, t.last+1); ttl++ {
			result.Hops = append(result.Hops, newHop(ttl, t.hops[ttl]...))
		}
	}
	var tested []Finding
	if t.targetLimits && slices.ContainsFunc(t.hops[t.last], func(p *probing.Probe) bool { return p.Reply == nil }) {
		tested = append(tested, targetLimit(t.last, o))
	}
	conclude(task, ledger, t.hops[:t.last+1], tested, result)
	return nil
}

// conclude gives the verdicts on one flow, from its hops and its probes by TTL.
func conclude(task *probing.Task, ledger *probing.Ledger, probes [][]*probing.Probe, tested []Finding, result *Result) {
	if ttl := firstDivergence(probes); ttl != 0 {
		tested = append(tested, perPacket(ttl))
	} else if task.Err() == nil && ledger.Discarded == 0 { // a probe still awaited is not lost, nor is one whose reply was dropped here
		tested = append(tested, routerLimits(result.Hops)...)
	}
	result.Reached = result.Distance() != 0
	result.Findings = findings(result, tested...)
}

// step reports the hops that are complete, and then sends a probe or waits.
func (t *onePath) step() {
	wake := alarm{now: t.task.Now(), at: t.task.Now().Add(t.o.Wait)}
	t.checkTarget(&wake)
	for t.next <= t.last && t.complete(t.next, &wake) {
		t.report()
	}
	if t.next <= t.last && !t.sendDue(&wake) {
		t.task.Wait(wake.at)
	}
}

func (t *onePath) accept(p *probing.Probe) {
	t.furthest = max(t.furthest, p.TTL)
	t.corrected = t.corrected || p.TTL < t.next
	if !p.Reply.Expired() {
		t.last = min(t.last, p.TTL)
	}
}

func (t *onePath) needsRepeat(p *probing.Probe) bool {
	return p.Doubtful && p.Reply == nil && !slices.Contains(t.repeats, p)
}

func (t *onePath) complete(ttl int, wake *alarm) bool {
	return len(t.hops[ttl]) == t.o.Queries && !slices.ContainsFunc(t.hops[ttl], func(p *probing.Probe) bool { return wake.awaited(p) || t.needsRepeat(p) })
}

// report adds the next hop to the result.
func (t *onePath) report() {
	t.result.addHop(newHop(t.next, t.hops[t.next]...), t.o)
	t.next++
}

func (r *Result) addHop(hop Hop, o Options) {
	if r.Hops = append(r.Hops, hop); o.OnHop != nil {
		o.OnHop(hop)
	}
}

// sendDue sends a probe if one is due, and reports whether it did.
func (t *onePath) sendDue(wake *alarm) bool {
	if !wake.passed(t.task.NextSend()) || len(t.repeats) > 0 && wake.awaited(t.repeats[len(t.repeats)-1]) {
		return false
	}
	awaited := 0
	for _, hop := range t.hops[t.next : min(t.frontier, t.last)+1] {
		for i, p := range hop {
			if t.needsRepeat(p) {
				return t.repeat(&hop[i], wake)
			}
			if wake.awaited(p) {
				awaited++
			}
		}
	}
	if awaited >= t.o.Parallel {
		return false
	}
	ttl := t.next
	for ttl <= min(t.frontier, t.last) && (len(t.hops[ttl]) == t.o.Queries || !t.heardBy((*probing.Probe).QuietAt, ttl, wake)) {
		ttl++
	}
	if ttl > t.last || ttl > t.frontier && !t.mayAdvance(wake) {
		return false
	}
	t.frontier = max(t.frontier, ttl)
	t.hops[ttl] = append(t.hops[ttl], t.send(ttl))
	return true
}

func (t *onePath) send(ttl int) *probing.Probe {
	r := t.o.request(ttl)
	r.OnReply = t.onReply
	return t.task.Send(t.flow, r)
}

func (t *onePath) repeat(p **probing.Probe, wake *alarm) bool {
	if !wake.passed(t.flow.ClearAt()) {
		return false
	}
	*p = t.send((*p).TTL)
	t.repeats = append(t.repeats, *p)
	return true
}

// heardBy reports whether this hop or a later one has answered, or has had until a deadline to do so.
func (t *onePath) heardBy(deadline func(*probing.Probe) time.Time, ttl int, wake *alarm) bool {
	if ttl <= t.furthest {
		return true
	}
	first := t.hops[ttl][0]
	return first.Fate() != probing.Awaited || wake.passed(deadline(first))
}

func (t *onePath) mayAdvance(wake *alarm) bool {
	return t.heardBy((*probing.Probe).HeadStartAt, t.frontier, wake) && t.heardBy((*probing.Probe).QuietAt, t.frontier+1-lookahead, wake)
}

// firstDivergence returns the least TTL whose replies show different paths, or 0.
func firstDivergence(hops [][]*probing.Probe) int {
	for ttl, probes := range hops {
		for i, p := range probes {
			if p.Reply != nil && slices.ContainsFunc(probes[:i], func(q *probing.Probe) bool { return q.Reply != nil && evidence.Diverge(p.Reply, q.Reply) }) {
				return ttl
			}
		}
	}
	return 0
}

// stopAtLocalLink gives a result for a first probe that did not fit the local link.
// It returns any other failure.
func stopAtLocalLink(err error, o Options, result *Result) error {
	local, ok := errors.AsType[*socket.TooBigError](err)
	if !ok || local.MTU == 0 {
		return err
	}
	result.Findings = []Finding{{MTU, o.FirstTTL, "stops at this host: " + local.Error()}}
	result.addHop(Hop{TTL: o.FirstTTL, Responders: []Responder{}, MTU: local.MTU}, o)
	return nil
}
