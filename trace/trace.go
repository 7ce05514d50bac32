// Package trace finds the routers on the path to an address, and what each
// says of itself in ICMP extensions.
//
// Unless it looks for more paths, one trace is one flow:
// every probe has the same addresses, protocol, ports
// and IPv6 flow label, so routers that balance by flow send them all one way.
//
// Tracing works on Linux and macOS, as root on FreeBSD, and as an administrator on
// Windows. An error for what a system cannot do, such as TCP probes on Windows,
// matches [errors.ErrUnsupported].
package trace

import (
	"cmp"
	"context"
	"net/netip"

	"github.com/whichhop/whichhop/internal/probing"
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
	prober, err := probing.Open(ctx, o.config(target))
	if err != nil {
		return Result{}, err
	}
	defer prober.Close()
	ledger, err := prober.Ledger(target)
	if err != nil {
		return Result{}, err
	}
	return run(prober.Main(), ledger, o)
}

// run makes one trace, by the strategy that the options ask for.
func run(task *probing.Task, ledger *probing.Ledger, o Options) (Result, error) {
	task.Gap = o.SendWait
	result := newResult(task.Now(), ledger, o)
	var err error
	if o.Multipath {
		s := newSurvey(task, ledger, o)
		s.run()
		s.describe(&result)
		err = s.err
	} else if flow, flowErr := ledger.NewFlow(); flowErr != nil {
		return Result{}, flowErr
	} else if o.DiscoverMTU {
		err = discoverMTU(task, ledger, flow, o, &result)
	} else {
		err = traceOnePath(task, ledger, flow, o, &result)
	}
	result.ProbesSent, result.Discarded = ledger.Sent, ledger.Discarded
	return result, cmp.Or(task.Err(), err)
}
