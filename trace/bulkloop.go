package trace

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

// The most traces that may be under way, or ended and not yet reported. They
// bound memory, whatever the number of targets.
const (
	maxTraces  = 1024
	maxSurveys = 128
)

// bulk is the strategy that gives each target a task of its own.
type bulk struct {
	prober   *probing.Prober
	o        Options
	requests <-chan Request // nil once it has been closed
	outcomes chan Outcome
	held     int // requests taken and not yet ended
	// queued has an entry for each target under way, with the further requests for
	// it. It is by address without zone, which is all that a short quote tells.
	queued map[netip.Addr][]Request
}

func runBulk(ctx context.Context, prober *probing.Prober, requests <-chan Request, o Options, report func(Outcome)) error {
	room := maxTraces
	if o.Multipath {
		room = maxSurveys
	}
	// The loop only glances at its requests between waits, so they need a buffer.
	buffered := make(chan Request, room)
	b := &bulk{prober: prober, o: o, requests: buffered, outcomes: make(chan Outcome, room), queued: map[netip.Addr][]Request{}}
	ctx, stop := context.WithCancel(ctx)
	var helpers sync.WaitGroup
	helpers.Go(func() { relay(ctx, requests, buffered) })
	helpers.Go(func() {
		for outcome := range b.outcomes {
			report(outcome)
		}
	})
	for prober.Err() == nil && (b.requests != nil || b.held > 0) {
		b.turn()
	}
	err := prober.Err()
	stop()
	prober.Close()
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

// turn starts what traces it can. Those under way go first: a new one starts only on spare rate.
func (b *bulk) turn() {
	if b.held == 0 && b.hasRoom() {
		r, open := <-b.requests
		b.take(r, open)
	}
	for spare := b.prober.Spare(); spare > 0 && b.hasRoom() && b.takeWaiting(); {
		spare--
	}
	wait := time.Second
	if !b.hasRoom() && len(b.outcomes) > 0 {
		wait = time.Millisecond // nothing signals that a report has been made
	} else if b.held == 0 {
		wait = 0
	}
	b.prober.Turn(b.prober.Main().Now().Add(wait))
}

func (b *bulk) hasRoom() bool { return b.held+len(b.outcomes) < cap(b.outcomes) }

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
	address := r.Target.Address.WithZone("")
	if waiting, busy := b.queued[address]; busy {
		b.queued[address] = append(waiting, r)
		return
	}
	b.queued[address] = nil
	b.prober.Go(func(task *probing.Task) {
		for b.trace(task, r); len(b.queued[address]) > 0; b.trace(task, r) {
			r, b.queued[address] = b.queued[address][0], b.queued[address][1:]
		}
		delete(b.queued, address)
	})
}

func (b *bulk) trace(task *probing.Task, r Request) {
	defer func() { b.held-- }()
	if task.Err() != nil {
		return
	}
	outcome := Outcome{Tag: r.Tag, Err: b.o.validateFor(r.Target.Address)}
	if outcome.Err == nil {
		outcome.Result, outcome.Err = b.run(task, r.Target.Address)
	}
	if task.Err() == nil || outcome.Result.ProbesSent > 0 { // or else it never began
		outcome.Result.Target = r.Target
		b.outcomes <- outcome // there is room for every request that was taken
	}
}

func (b *bulk) run(task *probing.Task, target netip.Addr) (result Result, err error) {
	ledger, err := b.prober.Ledger(target)
	if err == nil {
		result, err = run(task, ledger, b.o)
	}
	ledger.Close()
	if _, own := errors.AsType[*socket.TargetError](err); err != nil && !own {
		b.prober.Fail(err)
	}
	return result, err
}
