package watch

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/whichhop/whichhop/internal/hostname"
	"github.com/whichhop/whichhop/trace"
)

const (
	maxNames   = 4096
	maxLookups = 64 // at once
)

// Names holds the DNS names of responders. Nothing but Wait waits for a look-up.
type Names struct {
	ctx     context.Context
	reverse hostname.Reverse
	on      atomic.Bool
	running sync.WaitGroup

	mu      sync.Mutex
	known   map[netip.Addr]string // "" while it is sought, or if there is none
	lookups int
}

// NewNames returns names that are looked up, while they are on, until ctx ends.
func NewNames(ctx context.Context, reverse hostname.Reverse, on bool) *Names {
	n := &Names{ctx: ctx, reverse: reverse, known: map[netip.Addr]string{}}
	n.on.Store(on)
	return n
}

// want starts a look-up if the responder needs one. If too many are running, it
// is left to the responder's next reply.
func (n *Names) want(r trace.Responder) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if _, asked := n.known[r.Address]; asked || !n.on.Load() || !r.Extensions.Node.Name.IsZero() || n.lookups == maxLookups {
		return
	}
	if len(n.known) >= maxNames {
		clear(n.known)
	}
	n.known[r.Address] = ""
	n.lookups++
	await := n.reverse.Start(n.ctx, r.Address)
	n.running.Go(func() {
		name := await()
		n.mu.Lock()
		defer n.mu.Unlock()
		n.known[r.Address] = name
		n.lookups--
	})
}

func (n *Names) of(a netip.Addr) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.on.Load() {
		return ""
	}
	return n.known[a]
}

// Wait lets the look-ups finish or time out. Call it once probing has ended.
func (n *Names) Wait() { n.running.Wait() }
