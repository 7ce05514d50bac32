package silence_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/internal/view/watch"
	"github.com/whichhop/whichhop/trace"
)

// monitor gives each round to a function, which may change the network.
func monitor(t *testing.T, n *sim.Network, rounds int, each func(trace.Round)) {
	t.Helper()
	m := trace.Monitor{Interval: time.Second, Rounds: rounds, OnRound: func(r trace.Round) {
		each(r)
		rounds--
	}}
	if err := m.Run(n.Context(t.Context()), n.Node("f").Address(true), trace.Options{Protocol: trace.UDP}); err != nil || rounds != 0 {
		t.Fatalf("%d rounds are missing: %v", rounds, err)
	}
}

// millis gives each hop's round trip: 0 for loss, and -1 for doubt.
func millis(r trace.Round) (all []int) {
	for _, hop := range r.Hops {
		if len(hop.Responders) == 0 {
			all = append(all, hop.Sent-1)
		} else {
			all = append(all, 1+int(hop.Responders[0].RTTMillis[0]))
		}
	}
	return all
}

func TestMonitorOutlastsItsSequenceNumbers(t *testing.T) {
	t.Parallel()
	// The target's reply takes longer than a round, so probes overlap at the wrap.
	n, probes := line(plain, 3), 0
	router(n, 2).Silent, out(n, 3).Delay = true, 1500*ms
	monitor(t, n, 20000, func(r trace.Round) {
		if probes += r.ProbesSent; !slices.Equal(millis(r), []int{1, 0, 1, 1501}) || !r.Reached {
			t.Fatalf("round %d: %v", r.Number, millis(r))
		}
	})
	if probes < 1<<16 {
		t.Errorf("only %d probes", probes)
	}
}

func TestMonitorKeepsItsPaceThroughAnOutage(t *testing.T) {
	n, missed := line(plain, 1), 0
	start := n.Now()
	monitor(t, n, 40, func(r trace.Round) {
		if n.Node("f").Dead = r.Number >= 5 && r.Number < 20; !r.Reached {
			missed++
		}
		if at := r.Start.Sub(start); at != time.Duration(r.Number)*time.Second || len(r.Hops) != 2 {
			t.Errorf("round %d started at %v, and has %d hops", r.Number, at, len(r.Hops))
		}
	})
	if missed < 15 || missed > 20 {
		t.Errorf("%d rounds missed the target", missed)
	}
}

func TestMonitorSendsTheTargetOneProbeARound(t *testing.T) {
	n := line(plain, 1)
	if monitor(t, n, 20, func(trace.Round) {}); n.Node("f").Received != 20 {
		t.Errorf("the target got %d probes", n.Node("f").Received)
	}
}

func TestMonitorFollowsAPathThatChangesLength(t *testing.T) {
	for name, c := range map[string]struct {
		longer, silent bool
		want           []int
	}{"shorter": {want: []int{1, 1}}, "longer": {longer: true, want: []int{1, 1, 1}}, "longer and silent": {longer: true, silent: true, want: []int{1, 0, 1}}} {
		n := line(plain, 2)
		ways := []*sim.Port{out(n, 1), n.Connect(router(n, 1), n.Node("f"))}
		if router(n, 2).Silent = c.silent; c.longer {
			slices.Reverse(ways)
		}
		router(n, 1).RouteTo(n.Node("f"), ways[0])
		monitor(t, n, 20, func(r trace.Round) {
			router(n, 1).RouteTo(n.Node("f"), ways[1])
			if (r.Number == 19 || r.Number > 0 && !c.silent) && !slices.Equal(millis(r), c.want) {
				t.Errorf("%s: round %d is %v", name, r.Number, millis(r))
			}
		})
	}
}

func TestMonitorPlacesRepliesThatQuoteOnlyThePorts(t *testing.T) {
	n := line(plain, 3)
	router(n, 1).Silent, out(n, 3).Delay = true, 100*ms
	router(n, 2).ShortQuotes, router(n, 2).Slow, router(n, 3).ShortQuotes, router(n, 3).Slow = true, 90*ms, true, 40*ms
	want := []int{0, 91, 41, 101}
	monitor(t, n, 20, func(r trace.Round) {
		for i, got := range millis(r) {
			if doubt := got == -1 && r.Number < 10; got != want[i] && !doubt {
				t.Errorf("round %d: %v", r.Number, millis(r))
			}
		}
	})
}

func TestMonitorRefusesWhatItCannotDo(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	ignore, target := func(trace.Round) {}, netip.MustParseAddr("127.0.0.1")
	for name, err := range map[string]error{
		"no interval": trace.Monitor{OnRound: ignore}.Run(ctx, target, trace.Options{}),
		"no OnRound":  trace.Monitor{Interval: time.Second}.Run(ctx, target, trace.Options{}),
		"MTU":         trace.Monitor{Interval: time.Second, OnRound: ignore}.Run(ctx, target, trace.Options{DiscoverMTU: true}),
	} {
		if err == nil || errors.Is(err, context.Canceled) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestLateRepliesAreDelayAndNotLoss(t *testing.T) {
	for _, c := range []struct{ delay, from, until time.Duration }{
		{2500 * ms, 1000 * ms, 4000 * ms}, {9 * time.Second, 1000 * ms, 6000 * ms}, {4 * time.Second, 9400 * ms, time.Hour}, {3 * time.Second, 0, time.Hour},
	} {
		for _, o := range []trace.Options{{}, {Protocol: trace.TCP, Multipath: true}} {
			n := line(plain, 3)
			n.After(c.from, func() { out(n, 1).Delay = c.delay })
			n.After(c.until, func() { out(n, 1).Delay = 0 })
			r := watched(t, n, o, 500*ms, max(20, int(4*c.delay/time.Second)))
			if len(r.Hops) != 4 || r.Loss != 0 || r.Findings != nil || events(r, watch.Outage) != nil {
				t.Fatalf("%+v, %+v: %+v", c, o, r)
			}
			for _, hop := range r.Hops[1:] {
				if hop.Received != hop.Sent || hop.Worst < float64(c.delay/ms) {
					t.Errorf("%+v: hop %d has %+v", c, hop.TTL, hop.Stats)
				}
			}
		}
	}
}

func TestAShortWatchWaitsForASlowTarget(t *testing.T) {
	n := line(plain, 2)
	n.Node("f").Slow = 3 * time.Second
	if r := watched(t, n, trace.Options{}, 100*ms, 10); r.Loss != 0 || len(r.Hops) != 3 || r.Hops[2].Received != 10 {
		t.Errorf("%+v", r)
	}
}

func TestAWatchTellsATargetsLimitFromLoss(t *testing.T) {
	for _, interval := range []time.Duration{10 * ms, 200 * ms, 700 * ms} {
		for _, rounds := range []int{40, 400} {
			n := line(plain, 2)
			for _, node := range n.Nodes {
				node.Limit = sim.LinuxLimit
			}
			r := watched(t, n, trace.Options{}, interval, rounds)
			if r.Loss != 0 || r.RateLimited == 0 || events(r, watch.Outage) != nil || slices.ContainsFunc(r.Hops, func(h watch.Hop) bool { return h.Loss > 0 }) {
				t.Errorf("%d rounds every %v: %+v", rounds, interval, r)
			}
			wantFindings(t, r.Findings[:min(len(r.Findings), 1)], `rate-limited at 3: the target limits .*`)
		}
	}
	for seed := range uint64(40) {
		n := sim.Tiers(seed, plain, 1, 1)
		n.Node("f").Limit, out(n, 2).Loss = sim.LinuxLimit, 0.1*float64(1+seed%6)
		if r := watched(t, n, trace.Options{}, time.Second, 100); r.Loss < 40*out(n, 2).Loss || r.Loss != r.Hops[2].Loss {
			t.Errorf("seed %d: loss of %g shows as %g%%, with %v", seed, out(n, 2).Loss, r.Loss, r.Findings)
		}
	}
}

func TestAnOutageIsSeenBehindALimit(t *testing.T) {
	n := line(plain, 2)
	n.Node("f").Limit = sim.LinuxLimit
	n.After(20*time.Second, func() { out(n, 1).Loss = 1 })
	if r := watched(t, n, trace.Options{}, 200*ms, 200); len(events(r, watch.Outage)) != 1 || r.Loss < 40 || r.Loss > 52 {
		t.Errorf("%+v", r)
	}
}

func TestAWatchOfPerPacketBalancing(t *testing.T) {
	n := line(plain, 3)
	router(n, 1).PerPacket = true
	router(n, 1).RouteTo(n.Node("f"), out(n, 1), n.Connect(router(n, 1), router(n, 3)))
	r := watched(t, n, trace.Options{}, 50*ms, 60)
	var text strings.Builder
	if err := r.WriteText(&text, false); err != nil || r.Loss != 0 || strings.Contains(text.String(), "former") || events(r, watch.PathChange) != nil {
		t.Errorf("%v\n%s", err, &text)
	}
	wantFindings(t, r.Findings, `per-packet at [2-4]: .*`)
}

// The clock is the simulator's, so this does not depend on the machine.
func TestADeadRouterAmongThreeTiersOfEightIsNamedWithin15Seconds(t *testing.T) {
	for seed := range uint64(24) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			n := sim.Tiers(seed, sim.Everything, 1, 8, 8, 8, 1)
			victim, dies := n.Node(fmt.Sprintf("r%d-%d", 2+seed%3, 1+seed/3)), time.Duration(5000+seed*3700)*ms
			for _, node := range n.Nodes { // replies take other ways back
				for i, route := range node.Routes {
					if n.Nodes[0].Owns(route.Prefix.Addr()) {
						node.Routes[i].Via = slices.DeleteFunc(slices.Clone(route.Via), func(p *sim.Port) bool { return p.Peer.Node == victim })
					}
				}
			}
			if seed%2 == 0 {
				n.Node("f").Limit = sim.LinuxLimit
			}
			ctx, cancel := context.WithCancel(n.Context(t.Context()))
			defer cancel()
			n.After(dies, func() { victim.Dead = true })
			n.After(dies+15*time.Second, cancel)
			session := newSession(ctx, n.Node("f").Address(true), everyPath, time.Second)
			watch.Group{session}.Run(ctx, 0)
			r := session.Report()
			if !slices.ContainsFunc(events(r, watch.Found), func(e watch.Event) bool { return strings.Contains(e.Message, "on the way to "+victim.Name+",") }) {
				t.Errorf("%s is not named in %v", victim.Name, r.Events)
			}
			for _, f := range r.Findings {
				if !strings.Contains(f.Message, victim.Name) && f.Kind != trace.RateLimited {
					t.Errorf("%s is dead, and the watch says: %s", victim.Name, f.Message)
				}
			}
			for _, hop := range r.Hops[:1+seed%3+1] {
				for _, responder := range hop.Responders {
					if responder.Loss > 0 && responder.Extensions.Node.Name.String() != victim.Name {
						t.Errorf("%s is charged with loss", responder.Extensions.Node.Name)
					}
				}
			}
		})
	}
}

func TestAWatchFindsAPathThatIsAddedLater(t *testing.T) {
	for seed := range uint64(10) {
		for _, reveal := range []sim.Reveal{named, sim.Everything} {
			n := sim.Tiers(seed, reveal, 1, 3, 1)
			first, all := router(n, 1), router(n, 1).Ports[1:]
			first.RouteTo(n.Node("f"), all[0])
			n.After(20*time.Second, func() { first.RouteTo(n.Node("f"), all...) })
			r, routers := watched(t, n, everyPath, time.Second, 120), map[string]bool{}
			for _, responder := range r.Hops[1].Responders {
				routers[responder.Extensions.Node.Name.String()] = responder.Received > 100
			}
			if !routers["r2-2"] || !routers["r2-3"] || r.Loss != 0 || r.Findings != nil {
				t.Errorf("seed %d: %v, loss %g, %v", seed, routers, r.Loss, r.Findings)
			}
		}
	}
}

func TestASummaryAgreesWithItsRowsOnADeadBranch(t *testing.T) {
	n := sim.Tiers(1, named, 1, 2, 1)
	out(n, 2).Loss = 1
	r := watched(t, n, everyPath, time.Second, 10)
	if last := r.Hops[len(r.Hops)-1]; r.Loss == 0 || last.TTL != 4 || last.Loss != r.Loss {
		t.Errorf("%g%% in all, and %+v", r.Loss, last)
	}
	wantFindings(t, r.Findings, `black-hole at 2: flows vanish past r2-1, while others arrive`)
}
