package hostname

import (
	"context"
	"net/netip"
	"sync"
)

const maxCached = 20_000

// Cache is a [Reverse] that asks about each address once, while it has room to
// remember. Start is for one goroutine.
type Cache struct {
	Reverse
	names map[netip.Addr]func() string
}

// Start is [Reverse.Start], but the function may be called many times.
func (c *Cache) Start(ctx context.Context, a netip.Addr) func() string {
	if c.names == nil || len(c.names) >= maxCached {
		c.names = map[netip.Addr]func() string{}
	}
	if c.names[a] == nil {
		c.names[a] = sync.OnceValue(c.Reverse.Start(ctx, a))
	}
	return c.names[a]
}
