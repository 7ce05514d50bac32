// Package probing is the core beneath every mode of tracing. A [Prober] runs
// tasks over one socket, a [Flow] builds probes and recognises their replies, and
// a [Ledger] records what became of each probe to one target. A strategy only
// chooses what to send next.
package probing

import (
	"cmp"
	"container/heap"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

const (
	// cancelCheck is the longest that a wait goes without looking at its context.
	cancelCheck = 20 * time.Millisecond
	batchSize   = 64
)

// Config holds for every probe of a Prober.
type Config struct {
	socket.Config
	// Source and SourcePort are chosen by the system if they are zero.
	Source     netip.Addr
	SourcePort uint16
	// OnPortInUse is told which port was taken in place of SourcePort.
	OnPortInUse func(taken uint16)
	// Port is the destination port.
	Port     uint16
	TokenKey []byte
	Wire     icmpext.Options
	Timeouts Timeouts
	// Rate bounds the probes of all tasks together, each second. Zero sets no bound.
	Rate int
}

// Prober carries the probes of any number of tasks, flows and targets on one
// goroutine: the one that opened it.
type Prober struct {
	Config
	ctx      context.Context
	err      error
	socket   socket.Socket
	limiter  *rate.Limiter
	hostName string
	random   io.Reader
	// now was read before the socket was last emptied, so a task that goes by it
	// never gives up on a reply that is only waiting to be read.
	now time.Time

	ports map[portKey]netip.AddrPort
	flows map[flowKey]*Flow
	byTag map[tag]*Flow

	main     *Task
	workers  []*worker
	idle     []*worker // whose stacks have grown already
	ready    []*Task
	sleepers sleepers

	outbox  []*Probe // oldest first
	full    bool     // the system has no room for the next probe
	packets [batchSize]socket.Outgoing
	deliver func(*socket.Incoming)
	// message and scratch are the memory in which a reply is read.
	message icmpext.Message
	scratch []byte
}

// Open returns a prober whose tasks end with ctx.
func Open(ctx context.Context, c Config) (*Prober, error) {
	s, err := socket.Open(ctx, c.Config)
	if err != nil {
		return nil, err
	}
	seeded, isSeeded := s.(socket.Seeded)
	p := &Prober{
		Config: c, ctx: ctx, socket: s, now: s.Now(),
		ports: map[portKey]netip.AddrPort{}, flows: map[flowKey]*Flow{}, byTag: map[tag]*Flow{},
	}
	if p.random = rand.Reader; isSeeded {
		p.random = seeded.Random()
	}
	p.hostName, _ = os.Hostname() // a host without a name is left unnamed
	if c.Rate > 0 {               // a hundredth of a second's worth makes up for waking late
		p.limiter = rate.NewLimiter(rate.Limit(c.Rate), 1+c.Rate/100)
	}
	p.main, p.deliver = &Task{prober: p, place: awake}, p.receive
	return p, nil
}

// Err says why probing has ended, or is nil.
func (p *Prober) Err() error {
	if p.err == nil {
		p.err = p.ctx.Err()
	}
	return p.err
}

// Fail ends probing. From then on no task is made to wait.
func (p *Prober) Fail(err error) { p.err = cmp.Or(p.Err(), err) }

// Overflows counts the replies that this host may have dropped before they were read.
func (p *Prober) Overflows() int { return p.socket.Overflows() }

// Close lets every task run to its end, and closes the socket.
func (p *Prober) Close() {
	p.Fail(errors.New("probing has ended"))
	for i := 0; i < len(p.workers); i++ { // a task may start another
		if t := p.workers[i].task; t != nil {
			p.resume(t)
			i = -1
		}
	}
	for _, w := range p.workers {
		w.stop()
	}
	p.socket.Close()
}

// Turn takes in replies, runs the tasks that can go on, and sends one batch. If
// there is nothing to do it first waits, until the deadline at the latest.
func (p *Prober) Turn(deadline time.Time) {
	var err error
	if p.now, err = p.socket.Receive(p.idleUntil(deadline), p.deliver); err != nil {
		p.Fail(err)
	}
	for len(p.sleepers) > 0 && !p.sleepers[0].alarm.After(p.now) {
		p.wake(p.sleepers[0])
	}
	for i := 0; i < len(p.ready); i++ { // it grows as tasks start others
		p.resume(p.ready[i])
	}
	clear(p.ready)
	p.ready = p.ready[:0]
	p.flush()
}

// idleUntil is the time until which nothing but a reply can give the prober work.
func (p *Prober) idleUntil(deadline time.Time) time.Time {
	if len(p.ready) > 0 {
		return p.now
	}
	idle := min(deadline.Sub(p.now), cancelCheck)
	if len(p.sleepers) > 0 {
		idle = min(idle, p.sleepers[0].alarm.Sub(p.now))
	}
	switch {
	case len(p.outbox) == 0:
	case p.full:
		idle = min(idle, time.Millisecond) // nothing signals the end of this
	case p.limiter == nil:
		idle = 0
	default:
		lacking := 1 - p.limiter.TokensAt(p.now)
		idle = min(idle, time.Duration(lacking/float64(p.Rate)*float64(time.Second))+time.Microsecond)
	}
	return p.now.Add(idle)
}

// allowed is how many probes may be sent now.
func (p *Prober) allowed() int {
	if p.limiter == nil {
		return batchSize
	}
	return min(int(p.limiter.TokensAt(p.now)), batchSize)
}

// Spare is how many more tasks could send at once without holding up those under way.
func (p *Prober) Spare() int { return max(p.allowed(), 1) - len(p.outbox) - len(p.ready) }

// flush sends from the front of the outbox.
func (p *Prober) flush() {
	probes := p.outbox[:min(p.allowed(), len(p.outbox))]
	if len(probes) == 0 || p.Err() != nil {
		return
	}
	// Those of one port leave in one system call. A task has one probe here at most.
	slices.SortStableFunc(probes, func(a, b *Probe) int { return int(a.Flow.local.Port()) - int(b.Flow.local.Port()) })
	for i, probe := range probes {
		f := probe.Flow
		p.packets[i] = socket.Outgoing{From: f.local, To: f.target, TTL: probe.TTL, Data: f.appendProbe(p.packets[i].Data[:0], probe)}
	}
	n := p.socket.Send(p.packets[:len(probes)])
	p.full = n < len(probes)
	if p.limiter != nil {
		p.limiter.AllowN(p.now, n)
	}
	for i, probe := range probes[:n] {
		probe.Flow.ledger.enter(probe, p.packets[i].Sent, p.packets[i].Err)
		p.schedule(probe.task)
	}
	p.outbox = slices.Delete(p.outbox, 0, n)
}

// wake ends a task's wait, if it is in one.
func (p *Prober) wake(t *Task) {
	if t.place != awake {
		heap.Remove(&p.sleepers, t.place)
		p.schedule(t)
	}
}
