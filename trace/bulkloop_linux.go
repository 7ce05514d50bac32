package trace

import (
	"cmp"
	"container/heap"
	"context"
	"iter"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// The most traces that may be under way, or ended and not yet reported. They
// bound memory, whatever the number of targets.
const (
	maxTraces  = 1024
	maxSurveys = 128
)

// bulk runs many traces on one goroutine. Each is the ordinary tracer in a
// coroutine, which is parked whenever its network would block.
type bulk struct {
	ctx     context.Context
	fail    context.CancelCauseFunc
	o       Options
	sockets *sharedSockets
	limiter *rate.Limiter
	// now was read before the sockets were last emptied, so a trace that goes
	// by it never gives up on a reply that is only waiting to be read.
	now time.Time

	requests <-chan Request // nil once it has been closed
	outcomes chan Outcome
	held     int // requests taken and not yet ended

	// tasks is by address without zone, which is all that a short quote tells.
	tasks    map[netip.Addr]*task
	spare    []*task // whose stacks have grown already
	ready    []*task
	sleepers sleepers
	outbox   []*sharedFlow // each with a probe to send, oldest first
}

func runBulk(ctx context.Context, requests <-chan Request, o BulkOptions, report func(Outcome)) error {
	sockets, err := newSharedSockets(o.Options)
	if err != nil {
		return err
	}
	defer sockets.close()
	room := maxTraces
	if o.Multipath {
		room = maxSurveys
	}
	// The loop only glances at its requests between waits, so they need a buffer.
	buffered := make(chan Request, room)
	b := &bulk{
		o: o.Options, sockets: sockets, requests: buffered, outcomes: make(chan Outcome, room),
		tasks: map[netip.Addr]*task{},
		// A hundredth of a second's worth makes up for waking late.
		limiter: rate.NewLimiter(rate.Limit(o.Rate), 1+o.Rate/100),
	}
	b.ctx, b.fail = context.WithCancelCause(ctx)
	var helpers sync.WaitGroup
	helpers.Go(func() { relay(b.ctx, requests, buffered) })
	helpers.Go(func() {
		for outcome := range b.outcomes {
			report(outcome)
		}
	})
	for b.ctx.Err() == nil && (b.requests != nil || b.held > 0) {
		b.turn()
	}
	err = cmp.Or(ctx.Err(), context.Cause(b.ctx))
	b.fail(nil)
	for _, t := range b.tasks {
		t.next = nil
		b.resume(t) // nothing blocks any more, so it runs to its end
	}
	for _, t := range b.spare {
		t.stop()
	}
	close(b.outcomes)
	helpers.Wait()
	return err
}

func relay(ctx context.Context, from <-chan Request, to chan<- Request) {
	defer close(to)
	for {
		select {
		case <-ctx.Done():
			return
		case r, open := <-from:
			if !open {
				return
			}
			select {
			case <-ctx.Done():
			case to <- r:
			}
		}
	}
}

// turn takes in replies, runs the traces that can go on, and sends one batch.
func (b *bulk) turn() {
	wait := b.idleTime()
	if b.held == 0 && b.hasRoom() {
		r, open := <-b.requests
		b.take(r, open)
		wait = 0
	}
	var err error
	if b.now, err = b.sockets.receive(wait); err != nil {
		b.fail(err)
	}
	for len(b.sleepers) > 0 && !b.sleepers[0].alarm.After(b.now) {
		b.wake(b.sleepers[0])
	}
	b.runReady()
	// Traces under way go first: a new one starts only on spare rate.
	allowed := min(int(b.limiter.TokensAt(b.now)), batchSize)
	for len(b.outbox) < max(allowed, 1) && b.hasRoom() && b.takeWaiting() {
		b.runReady()
	}
	b.send(min(allowed, len(b.outbox)))
}

func (b *bulk) hasRoom() bool { return b.held+len(b.outcomes) < cap(b.outcomes) }

// idleTime is how long nothing but a reply can give the loop work.
func (b *bulk) idleTime() time.Duration {
	if len(b.ready) > 0 || len(b.outbox) == 0 && len(b.requests) > 0 && b.hasRoom() {
		return 0
	}
	now, idle := time.Now(), cancelCheck
	if len(b.sleepers) > 0 {
		idle = min(idle, b.sleepers[0].alarm.Sub(now))
	}
	if b.sockets.full || !b.hasRoom() && len(b.outbox) == 0 && len(b.outcomes) > 0 {
		return min(idle, time.Millisecond) // nothing signals the end of these
	}
	if len(b.outbox) > 0 {
		lacking := 1 - b.limiter.TokensAt(now)
		idle = min(idle, time.Duration(lacking/float64(b.limiter.Limit())*float64(time.Second)))
	}
	return idle
}

func (b *bulk) takeWaiting() bool {
	select {
	case r, open := <-b.requests:
		b.take(r, open)
		return open
	default:
		return false
	}
}

// take starts a trace, or queues it behind another to the same address.
func (b *bulk) take(r Request, open bool) {
	if !open {
		b.requests = nil
		return
	}
	b.held++
	r.Target.Address = r.Target.Address.Unmap()
	if t := b.tasks[r.Target.Address.WithZone("")]; t != nil {
		t.next = append(t.next, r)
		return
	}
	b.start(r, nil)
}

func (b *bulk) start(r Request, next []Request) {
	var t *task
	if last := len(b.spare) - 1; last >= 0 {
		t, b.spare = b.spare[last], b.spare[:last]
	} else {
		t = &task{bulk: b, place: awake}
		t.proceed, t.stop = iter.Pull(t.serve)
	}
	t.request, t.next, t.flows, t.lag = r, next, nil, 0
	b.tasks[r.Target.Address.WithZone("")] = t
	b.ready = append(b.ready, t)
}

func (b *bulk) wake(t *task) {
	if t.place != awake {
		heap.Remove(&b.sleepers, t.place)
		b.ready = append(b.ready, t)
	}
}

func (b *bulk) runReady() {
	for i := 0; i < len(b.ready); i++ { // it grows as duplicates start
		b.resume(b.ready[i])
	}
	clear(b.ready)
	b.ready = b.ready[:0]
}

func (b *bulk) resume(t *task) {
	if ended, _ := t.proceed(); !ended {
		return
	}
	b.held--
	for _, f := range t.flows {
		f.socket.leave(f)
	}
	delete(b.tasks, t.request.Target.Address.WithZone(""))
	b.spare = append(b.spare, t)
	if len(t.next) > 0 {
		b.start(t.next[0], t.next[1:])
	}
}

// send sends up to n probes from the front of the outbox.
func (b *bulk) send(n int) {
	slices.SortStableFunc(b.outbox[:n], func(f, g *sharedFlow) int { return f.socket.fd - g.socket.fd })
	n = b.sockets.send(b.outbox[:n])
	b.limiter.AllowN(b.now, n)
	for _, f := range b.outbox[:n] {
		b.ready = append(b.ready, f.task)
	}
	b.outbox = slices.Delete(b.outbox, 0, n)
}

// awake is the place of a task that is not among the sleepers.
const awake = -1

// sleepers is a heap of the tasks that await a reply, by when they give up.
type sleepers []*task

func (s sleepers) Len() int           { return len(s) }
func (s sleepers) Less(i, j int) bool { return s[i].alarm.Before(s[j].alarm) }

func (s sleepers) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].place, s[j].place = i, j
}

func (s *sleepers) Push(x any) {
	t := x.(*task)
	t.place, *s = len(*s), append(*s, t)
}

func (s *sleepers) Pop() any {
	last := len(*s) - 1
	t := (*s)[last]
	t.place, *s = awake, slices.Delete(*s, last, last+1)
	return t
}
