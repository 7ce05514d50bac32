package locate

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/search"
	"github.com/whichhop/whichhop/internal/probing/socket"
	"github.com/whichhop/whichhop/trace"
)

const (
	// closedPort is traceroute's, on which nothing listens.
	closedPort = 33434
	// greetingWait is how long a kind of probe gets, if there are others to try.
	greetingWait = 2 * time.Second
)

// kind is a kind of probe.
type kind struct {
	protocol trace.Protocol
	port     uint16
}

func (k kind) String() string {
	if k.protocol == trace.ICMP {
		return "ICMP Echo"
	}
	return fmt.Sprintf("%s to port %d", strings.ToUpper(string(k.protocol)), k.port)
}

// kinds returns those that the options allow, the best first. Hosts seldom limit
// their resets, and a closed port keeps no state. They do limit the errors that UDP
// draws, and few routers spread ICMP over their paths.
func (o Options) kinds() []kind {
	all := []kind{{trace.TCP, closedPort}, {trace.TCP, 443}, {trace.TCP, 80}, {trace.UDP, closedPort}, {trace.ICMP, 0}}
	if o.Port != 0 {
		all = []kind{{trace.TCP, o.Port}, {trace.UDP, o.Port}, {trace.ICMP, 0}}
	}
	return slices.DeleteFunc(all, func(k kind) bool {
		return k.protocol != o.Protocol && (o.Protocol != "" || o.Port != 0 && k.protocol == trace.ICMP)
	})
}

// run is a search with one kind of probe.
type run struct {
	*search.Search
	*history
	kind   kind
	prober *probing.Prober
}

// history is what the runs with each kind of probe have in common.
type history struct {
	o       Options
	targets []trace.Target
	started time.Time
	tried   []string
	// abandoned counts the probes of the runs that were given up.
	abandoned    int
	unprivileged bool
}

// start returns a run with the first kind of probe that every target answers, or
// else with the one that most do.
func start(ctx context.Context, targets []trace.Target, o Options) (*run, error) {
	var (
		best   *run
		failed error
	)
	past := &history{o: o, targets: targets}
	for _, k := range o.kinds() {
		r, err := past.greet(ctx, k)
		if failed = err; errors.Is(err, os.ErrPermission) || errors.Is(err, errors.ErrUnsupported) {
			past.unprivileged = past.unprivileged || k.protocol == trace.TCP && errors.Is(err, os.ErrPermission)
			continue
		}
		if err != nil {
			break
		}
		past.tried = append(past.tried, k.String())
		if best == nil || len(r.Silent()) < len(best.Silent()) {
			best, r = r, best
		}
		if r != nil {
			past.abandoned += r.ProbesSent()
			r.prober.Close()
		}
		if len(best.Silent()) == 0 || ctx.Err() != nil {
			break
		}
	}
	if best == nil {
		return nil, failed
	}
	return best, nil
}

// greet opens a run, and finds which targets answer it.
func (h *history) greet(ctx context.Context, k kind) (*run, error) {
	o := h.o
	config := probing.Config{
		Config: socket.Config{
			Protocol: socket.Protocol(k.protocol), Interface: o.Interface, Mark: o.Mark, TrafficClass: o.TrafficClass,
			DontFragment: true, VaryFlowLabel: true,
		},
		Source: o.Source, Port: k.port, TokenKey: o.TokenKey, Wire: o.Wire, Rate: o.Rate,
		Timeouts: probing.Timeouts{Wait: o.Wait, Here: 3, Near: 10},
	}
	var addresses []netip.Addr
	for _, t := range h.targets {
		addresses = append(addresses, t.Address)
	}
	if len(addresses) == 1 {
		config.OnlyTarget = addresses[0]
	}
	prober, err := probing.Open(ctx, config)
	if err != nil {
		return nil, err
	}
	if h.started.IsZero() {
		h.started = prober.Main().Now()
	}
	r := &run{history: h, kind: k, prober: prober}
	r.Search = search.New(prober, prober.Main(), search.Options{
		LossPercent: o.LossPercent, Started: h.started, Time: o.Time, Rate: o.Rate, MaxTTL: o.MaxTTL, OnProgress: r.reportProgress,
	})
	wait := min(o.Wait, o.Time/2)
	if kinds := len(o.kinds()); kinds > 1 {
		wait = min(wait, greetingWait, o.Time/time.Duration(kinds+1))
	}
	if err := r.Greet(addresses, wait); err != nil {
		prober.Close()
		return nil, err
	}
	return r, nil
}

func (r *run) reportProgress(done float64, links int) {
	if r.o.OnProgress != nil {
		r.o.OnProgress(Progress{Done: done, Links: links, ProbesSent: r.abandoned + r.ProbesSent()})
	}
}
