// Package probe asks a router about one of its interfaces or neighbours, with
// the ICMP Extended Echo messages of PROBE (RFC 8335).
//
// It sends from a raw socket, on Linux, macOS, FreeBSD and Windows. Without the
// privilege for that, Linux has a ping socket, on which an ICMPv6 error looks like
// silence. On other systems [Run] gives an error that matches [errors.ErrUnsupported].
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// Options holds the parameters of a run. The zero value gives the defaults.
type Options struct {
	// Neighbor asks about an entry of the proxy's ARP or neighbour table, and
	// not about an interface of its own. It takes a query by address.
	Neighbor bool
	// Count is the number of requests. The default is 3.
	Count int
	// Wait is the time between requests, and the time that each has to be
	// answered. The default and the minimum are one second.
	Wait time.Duration
	// Source is an address of this host. By default the system chooses.
	Source netip.Addr
	// HopCount is the TTL or hop limit. By default the system chooses.
	HopCount uint8
	// Data follows the query and is echoed. Nil sends 8 zero bytes, because
	// some routers call a request without data malformed. Empty sends none.
	Data []byte
}

// Run sends requests to proxy, and yields a result for each as soon as it is
// known. An error is the last thing yielded: a wrong argument, a local failure
// or the end of ctx. Silence and ICMP errors are results.
func Run(ctx context.Context, proxy netip.Addr, query Query, o Options) iter.Seq2[Result, error] {
	return func(yield func(Result, error) bool) {
		if err := run(ctx, proxy.Unmap(), query, o, yield); err != nil {
			yield(Result{}, err)
		}
	}
}

func run(ctx context.Context, proxy netip.Addr, query Query, o Options, yield func(Result, error) bool) error {
	o.Count, o.Wait, o.Source = cmp.Or(o.Count, 3), cmp.Or(o.Wait, time.Second), o.Source.Unmap()
	if o.Data == nil {
		o.Data = make([]byte, 8)
	}
	if err := cmp.Or(query.check(o.Neighbor), o.check(proxy)); err != nil {
		return err
	}
	s, err := open(ctx, proxy, o)
	if err != nil {
		return err
	}
	defer s.Close()
	request := icmpext.ProbeRequest{
		Family: icmpext.FamilyOf(proxy), ID: s.local.Port(), Local: !o.Neighbor, Interface: query.id, Data: o.Data,
	}
	for sequence := 1; ctx.Err() == nil; sequence++ {
		timer := time.After(o.Wait)
		request.Sequence = uint8(sequence)
		result, err := s.exchange(ctx, &request, o.Wait)
		if err != nil {
			return err
		}
		if result.Sequence = sequence; !yield(result, nil) || sequence == o.Count {
			return nil
		}
		select {
		case <-timer:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (o Options) check(proxy netip.Addr) error {
	switch {
	case o.Count < 0:
		return errors.New("the count must be positive")
	case o.Wait < time.Second:
		return errors.New("the wait must be at least one second")
	case !unicast(proxy):
		return fmt.Errorf("the proxy must be a unicast address, and %s is not", proxy)
	case proxy.Is6() && proxy.IsLinkLocalUnicast() && proxy.Zone() == "":
		return fmt.Errorf("a link-local proxy needs its link, as in %s%%eth0", proxy)
	case !o.Source.IsValid():
		return nil
	case !unicast(o.Source):
		return fmt.Errorf("the source must be a unicast address, and %s is not", o.Source)
	case o.Source.Is4() != proxy.Is4():
		return fmt.Errorf("the source %s and the proxy %s are of different families", o.Source, proxy)
	}
	return nil
}

func unicast(a netip.Addr) bool {
	a = a.WithZone("")
	return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() || a.IsLoopback()
}
