package watch

import (
	"cmp"
	"context"
	"net/netip"
	"sync"

	"github.com/whichhop/whichhop/internal/lookup/hopinfo"
	"github.com/whichhop/whichhop/trace"
)

const (
	maxKnown   = 4096
	maxLookups = 64 // at once
)

// Names holds the DNS names, ASes and places of responders. Nothing but Wait
// waits for a look-up.
type Names struct {
	ctx     context.Context
	running sync.WaitGroup

	mu      sync.Mutex
	finder  hopinfo.Finder
	known   map[netip.Addr]whois
	lookups int
}

// whois is what has been found of an address so far.
type whois struct {
	name  string
	as    trace.AS
	place trace.Place
	// nameSought is unset if DNS was off, or not needed, when it was looked up.
	nameSought bool
}

// NewNames returns names that finder looks up until ctx ends.
func NewNames(ctx context.Context, finder hopinfo.Finder) *Names {
	return &Names{ctx: ctx, finder: finder, known: map[netip.Addr]whois{}}
}

func (n *Names) dnsOn() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.finder.Names
}

func (n *Names) switchDNS() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.finder.Names = !n.finder.Names
}

// want starts a look-up if the responder needs one. If too many are running, it
// is left to the responder's next reply.
func (n *Names) want(r trace.Responder) {
	n.mu.Lock()
	defer n.mu.Unlock()
	seekName := n.finder.Names && r.Extensions.Node.Name.IsZero()
	entry, asked := n.known[r.Address]
	if asked && (entry.nameSought || !seekName) || n.lookups == maxLookups {
		return
	}
	if len(n.known) >= maxKnown {
		clear(n.known)
	}
	entry.nameSought = seekName
	n.known[r.Address] = entry
	n.lookups++
	finder := n.finder
	n.running.Go(func() {
		found := finder.Start(n.ctx, r)()
		n.mu.Lock()
		defer n.mu.Unlock()
		entry := n.known[r.Address]
		entry.name, entry.as, entry.place = cmp.Or(found.Name, entry.name), found.AS, found.Place
		n.known[r.Address] = entry
		n.lookups--
	})
}

// fill returns a responder with what is known of it.
func (n *Names) fill(r trace.Responder) trace.Responder {
	n.mu.Lock()
	defer n.mu.Unlock()
	entry := n.known[r.Address]
	r.Name, r.AS, r.Place = when(n.finder.Names, entry.name), entry.as, entry.place
	return r
}

// Wait lets the look-ups finish or time out. Call it once probing has ended.
func (n *Names) Wait() { n.running.Wait() }
