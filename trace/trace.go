// Package trace finds the routers on the path to an address, and what each
// says of itself in ICMP extensions.
//
// Unless it looks for more paths, one trace is one flow:
// every probe has the same addresses, protocol, ports
// and IPv6 flow label, so routers that balance by flow send them all one way.
// Tracing works on Linux; elsewhere [Run] returns [errors.ErrUnsupported].
package trace

import (
	"context"
	"net/netip"
)

// Run traces the path to target. A link-local target needs a zone, or
// [Options.Interface]. A target that is not reached is not an error.
//
// If ctx ends first, Run returns the hops found so far and the context's error.
// An error for a missing privilege matches [os.ErrPermission].
//
// Run opens its sockets on the calling goroutine, so they belong to the network
// namespace of a locked thread. Several calls may run at once.
func Run(ctx context.Context, target netip.Addr, o Options) (Result, error) {
	target, o = target.Unmap(), o.withDefaults()
	if err := o.validateFor(target); err != nil {
		return Result{}, err
	}
	if o.Multipath {
		return runSurvey(ctx, func() (network, error) { return openNetwork(target, o) }, target, o, oneWayOut(target))
	}
	n, err := openWithQuotes(target, o)
	if err != nil {
		return Result{}, err
	}
	defer n.close()
	return newTracer(n, target, o).run(ctx)
}
