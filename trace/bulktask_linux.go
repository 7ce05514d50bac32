package trace

import (
	"container/heap"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// task is a coroutine that does one trace after another.
type task struct {
	bulk    *bulk
	request Request
	next    []Request // for the same address
	flows   []*sharedFlow

	proceed func() (ended, alive bool)
	stop    func()
	yield   func(ended bool) bool
	alarm   time.Time
	place   int // among the sleepers

	// lag is how far the trace's clock is behind. The clock stands still while a
	// probe waits its turn, so the rate neither lengthens a round trip nor
	// shortens a wait.
	lag time.Duration
}

func (t *task) serve(yield func(ended bool) bool) {
	t.yield = yield
	for more := true; more; more = yield(true) {
		t.run()
	}
}

// park hands control to the loop until it resumes the trace.
func (t *task) park() { t.yield(false) }

func (t *task) run() {
	b, target := t.bulk, t.request.Target
	outcome := Outcome{Tag: t.request.Tag, Err: b.o.validateFor(target.Address)}
	if outcome.Err == nil {
		outcome.Result, outcome.Err = t.trace(target.Address)
	}
	if b.ctx.Err() != nil && !slices.ContainsFunc(t.flows, func(f *sharedFlow) bool { return len(f.sent) > 0 }) {
		return // it never began
	}
	outcome.Result.Target = target
	b.outcomes <- outcome // there is room for every request that was taken
}

func (t *task) trace(target netip.Addr) (Result, error) {
	b := t.bulk
	if b.o.Multipath {
		return runSurvey(b.ctx, t.open, target, b.o, oneWayOut(target))
	}
	n, err := t.open()
	if err != nil {
		return Result{}, err
	}
	return newTracer(n, target, b.o).run(b.ctx)
}

// open gives the trace one more flow.
func (t *task) open() (network, error) {
	b, target := t.bulk, t.request.Target.Address
	s, err := b.sockets.get(target, len(t.flows))
	if err != nil {
		if _, own := errors.AsType[targetError](err); !own {
			b.fail(err)
		}
		return nil, err
	}
	f := &sharedFlow{task: t, socket: s, flow: s.flow}
	f.flow.target = netip.AddrPortFrom(target, s.flow.target.Port())
	if f.to, f.toLen, err = s.destination(f.flow.target); err != nil {
		return nil, err
	}
	s.join(f)
	t.flows = append(t.flows, f)
	return f, nil
}

// sharedFlow is the network of one flow, on a socket that others use too.
type sharedFlow struct {
	task   *task
	socket *sharedSocket
	flow   flow
	to     unix.RawSockaddrInet6 // large enough for either family
	toLen  uint32

	pending pendingProbe
	sent    []sentProbe // by probeID, less one
	inbox   []*reply
}

// pendingProbe is a probe in the outbox. Sending it sets left and err.
type pendingProbe struct {
	id   probeID
	ttl  int
	left time.Time
	err  error
}

type sentProbe struct {
	lag time.Duration
	// settled is set once no anonymous reply can be this probe's.
	settled bool
}

func (f *sharedFlow) now() time.Time { return f.task.bulk.now.Add(-f.task.lag) }

func (f *sharedFlow) close() {}

func (f *sharedFlow) send(id probeID, ttl int) error {
	t, b := f.task, f.task.bulk
	asked := b.now
	f.pending = pendingProbe{id: id, ttl: ttl}
	if b.ctx.Err() == nil {
		b.outbox = append(b.outbox, f)
		t.park()
	}
	if f.pending.left.IsZero() {
		return b.ctx.Err()
	}
	t.lag += f.pending.left.Sub(asked)
	f.sent = append(f.sent, sentProbe{lag: t.lag, settled: f.pending.err != nil})
	return f.pending.err
}

// deliver keeps a reply, which may be nil, for the trace. No trace needs more
// than a few for each probe, so a flood of them is dropped.
func (f *sharedFlow) deliver(r *reply, at time.Time) {
	if r != nil && len(f.inbox) < 4*(len(f.sent)+1) {
		r.at, f.inbox = at, append(f.inbox, r)
		f.task.bulk.wake(f.task)
	}
}

func (f *sharedFlow) receive(ctx context.Context, deadline time.Time) (*reply, error) {
	t := f.task
	for len(f.inbox) == 0 {
		if err := ctx.Err(); err != nil || !deadline.After(f.now()) {
			return nil, err
		}
		t.alarm = deadline.Add(t.lag)
		heap.Push(&t.bulk.sleepers, t)
		t.park()
	}
	r := f.inbox[0]
	f.inbox = slices.Delete(f.inbox, 0, 1)
	r.at = r.at.Add(-f.lagOf(r))
	return r, nil
}

// lagOf returns the clock's lag when the probe of a reply left. An anonymous
// reply is used only if one probe is in flight, which is the last unsettled one.
func (f *sharedFlow) lagOf(r *reply) time.Duration {
	if r.id != anonymous && int(r.id) <= len(f.sent) {
		p := &f.sent[r.id-1]
		p.settled = p.settled || !r.discard
		return p.lag
	}
	for _, p := range slices.Backward(f.sent) {
		if !p.settled {
			return p.lag
		}
	}
	return f.task.lag
}
