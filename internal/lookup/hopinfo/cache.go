package hopinfo

import (
	"context"
	"net/netip"
	"slices"
	"sync"

	"github.com/whichhop/whichhop/trace"
)

const maxCached = 20_000

// Cache looks up each address once, while it has room to remember. Its methods
// are for one goroutine; the functions that they return may run on another.
type Cache struct {
	Finder  Finder
	started map[subject]func() trace.Responder
}

// subject is all that a look-up depends on.
type subject struct {
	address netip.Addr
	unnamed bool
}

func (c *Cache) start(ctx context.Context, r trace.Responder) func() trace.Responder {
	if c.started == nil || len(c.started) >= maxCached {
		c.started = map[subject]func() trace.Responder{}
	}
	key := subject{r.Address, r.Extensions.Node.Name.IsZero()}
	if c.started[key] == nil {
		finder := c.Finder
		finder.Names = finder.Names && key.unnamed
		c.started[key] = sync.OnceValue(finder.Start(ctx, trace.Responder{Address: r.Address}))
	}
	return c.started[key]
}

// StartHops is [Finder.Start] for each responder. It leaves the hops given as they are.
func (c *Cache) StartHops(ctx context.Context, hops []trace.Hop) func() []trace.Hop {
	if f := c.Finder; !f.Names && !f.Cymru && len(f.Databases) == 0 {
		return func() []trace.Hop { return hops }
	}
	hops = slices.Clone(hops)
	awaited := map[*trace.Responder]func() trace.Responder{}
	for i := range hops {
		hops[i].Responders = slices.Clone(hops[i].Responders)
		for k, r := range hops[i].Responders {
			awaited[&hops[i].Responders[k]] = c.start(ctx, r)
		}
	}
	return func() []trace.Hop {
		for r, await := range awaited {
			found := await()
			r.Name, r.AS, r.Place = found.Name, found.AS, found.Place
		}
		return hops
	}
}
