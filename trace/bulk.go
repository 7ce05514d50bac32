package trace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/whichhop/whichhop/internal/probing"
)

// DefaultRate is the number of probes that [RunBulk] sends each second, unless
// it is told another.
const DefaultRate = 100

const maxRate = 1_000_000

// BulkOptions adjusts [RunBulk].
type BulkOptions struct {
	// Options holds for every trace. OnHop and DiscoverMTU must not be set.
	Options
	// Rate bounds the probes of all traces together, each second: by default
	// [DefaultRate], at most 1,000,000.
	Rate int
}

// Request asks [RunBulk] for one trace.
type Request struct {
	Target Target
	// Tag is the caller's own, and comes back in the [Outcome].
	Tag int
}

// Outcome is what [Run] would have returned for one [Request]. The result's
// target is always the request's, name included.
type Outcome struct {
	Tag    int
	Result Result
	Err    error
}

// RunBulk traces many targets at once over shared sockets, until requests is
// closed. It calls report as each trace ends: one call at a time, on another
// goroutine, and never after RunBulk has returned. A slow report holds back new
// traces and does not disturb those under way.
//
// A failure of one target, such as having no route, goes to report. RunBulk
// itself fails for what every target would meet, such as a missing privilege.
// If ctx ends first, the traces under way are reported with the hops found so
// far and the context's error, and the other requests are dropped.
//
// Like [Run], it opens its sockets on the calling goroutine.
func RunBulk(ctx context.Context, requests <-chan Request, o BulkOptions, report func(Outcome)) error {
	o.Options, o.Rate = o.withDefaults(), cmp.Or(o.Rate, DefaultRate)
	if err := o.validate(); err != nil {
		return err
	}
	config := o.config(netip.Addr{})
	config.Rate = o.Rate
	prober, err := probing.Open(ctx, config)
	if err != nil {
		return err
	}
	return runBulk(ctx, prober, requests, o.Options, report)
}

func (o BulkOptions) validate() error {
	switch {
	case o.Rate < 1 || o.Rate > maxRate:
		return fmt.Errorf("the rate must be from 1 to %d probes a second", maxRate)
	case o.OnHop != nil:
		return errors.New("a bulk trace reports whole results, and cannot call OnHop")
	case o.DiscoverMTU:
		return errors.New("a bulk trace cannot find the MTU")
	}
	// What is wrong for a faultless target is wrong for all.
	if o.Source.Is6() {
		return o.validateFor(netip.IPv6Loopback())
	}
	return o.validateFor(netip.AddrFrom4([4]byte{127, 0, 0, 1}))
}
