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
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/trace"
)

func TestOnePath(t *testing.T) {
	for name, c := range map[string]struct {
		change  func(*sim.Network)
		options trace.Options
		want    string
		within  time.Duration
	}{
		"plain":             {want: "333", within: 10 * ms},
		"one at a time":     {options: trace.Options{Parallel: 1}, want: "333", within: 10 * ms},
		"first TTL past it": {options: trace.Options{FirstTTL: 9}, want: "3", within: 10 * ms},
		"silent hop":        {change: func(n *sim.Network) { router(n, 2).Silent = true }, want: "303", within: 1400 * ms},
		"slow hop":          {change: func(n *sim.Network) { router(n, 2).Slow = 1100 * ms }, want: "333", within: 1400 * ms},
		"distant target":    {change: func(n *sim.Network) { out(n, 2).Delay = 200 * ms }, want: "333", within: 500 * ms},
		"full queue":        {change: func(n *sim.Network) { out(n, 1).Delay = 3 * time.Second }, options: trace.Options{Protocol: trace.TCP}, want: "333", within: 10 * time.Second},
		"nothing answers":   {change: func(n *sim.Network) { router(n, 1).Dead = true }, options: trace.Options{MaxTTL: 4}, want: "0000", within: 6 * time.Second},
		"short quotes": {change: func(n *sim.Network) {
			router(n, 1).ShortQuotes, router(n, 2).ShortQuotes, router(n, 1).Slow = true, true, 90*ms
		}, want: "333", within: time.Second},
		"short and silent": {change: func(n *sim.Network) {
			router(n, 1).Silent, router(n, 2).ShortQuotes, router(n, 2).Slow = true, true, 40*ms
		}, want: "033", within: 25 * time.Second},
		"answer from another address": {
			change:  func(n *sim.Network) { n.Node("f").AnswersFrom = netip.MustParseAddr("192.0.2.7") },
			options: trace.Options{Protocol: trace.ICMP}, want: "333", within: 10 * ms,
		},
	} {
		for _, unprivileged := range []bool{false, c.options.Protocol != trace.TCP} {
			n := line(plain, 2)
			n.Unprivileged, n.Node("f").Limit = unprivileged, sim.LinuxLimit
			if c.change != nil {
				c.change(n)
			}
			start := n.Now()
			r := run(t, n, c.options)
			if got, took := answers(r.Hops), n.Now().Sub(start); got != c.want || took > c.within || r.Reached != (got != "0000") || r.Findings != nil {
				t.Errorf("%s: replies %s in %v, reached %t, %v; want %s within %v", name, got, took, r.Reached, r.Findings, c.want, c.within)
			}
			for _, hop := range r.Hops {
				for _, reply := range hop.Responders {
					if spread := slices.Max(reply.RTTMillis) - slices.Min(reply.RTTMillis); spread > 0.01 {
						t.Errorf("%s: hop %d has the round trips %v", name, hop.TTL, reply.RTTMillis)
					}
				}
			}
		}
	}
}

func TestAReplyAfterItsHopWasReportedIsInTheResult(t *testing.T) {
	n := line(plain, 3)
	router(n, 2).Slow, n.Node("f").Silent = 2*time.Second, true
	var reported []trace.Hop
	r := run(t, n, trace.Options{MaxTTL: 5, OnHop: func(h trace.Hop) { reported = append(reported, h) }})
	var text strings.Builder
	if err := (report.Trace{Out: &text}).Corrections(reported, r.Hops); err != nil || answers(reported) != "30300" || answers(r.Hops) != "33300" ||
		!strings.HasPrefix(text.String(), "hop 2 answered late:\n 2  10.0.2.2") {
		t.Errorf("reported %s, and then %s:\n%s", answers(reported), answers(r.Hops), &text)
	}
}

func TestCancelKeepsTheHopsFound(t *testing.T) {
	n := line(plain, 2)
	router(n, 2).Dead = true
	ctx, cancel := context.WithCancel(n.Context(t.Context()))
	defer cancel()
	r, err := trace.Run(ctx, n.Node("f").Address(true), trace.Options{OnHop: func(trace.Hop) { cancel() }})
	if !errors.Is(err, context.Canceled) || answers(r.Hops) != "3" {
		t.Errorf("replies %s, error %v", answers(r.Hops), err)
	}
}

func TestATargetAtItsLimitIsCalledThat(t *testing.T) {
	const limited = `rate-limited at 3: the target limits its ICMP errors.* use -I or -T`
	n := line(plain, 2)
	n.Node("f").Limit = sim.LinuxLimit
	wantFindings(t, run(t, n, trace.Options{Queries: 10}).Findings, limited)
	n.Node("f").Limit = sim.Limit{PerSecond: 1, Burst: 1}
	wantFindings(t, run(t, n, trace.Options{}).Findings, limited)

	mistaken := 0
	for seed := range uint64(300) {
		n := sim.Tiers(seed, plain, 1, 1)
		n.Node("f").Limit, out(n, 2).Loss = sim.LinuxLimit, 0.3
		if run(t, n, trace.Options{}).Findings != nil {
			mistaken++
		}
	}
	if mistaken > 3 {
		t.Errorf("loss was called a limit in %d of 300 traces", mistaken)
	}
}

func TestSilentMTU(t *testing.T) {
	for _, mtu := range []int{576, 1280, 1400, 1499} {
		for name, change := range map[string]func(*sim.Network){
			"plain":        func(*sim.Network) {},
			"limited":      func(n *sim.Network) { router(n, 3).Limit = sim.LinuxLimit },
			"short quotes": func(n *sim.Network) { router(n, 3).ShortQuotes = true },
			"reported too": func(n *sim.Network) { out(n, 3).MTU = 500 },
		} {
			n := line(sim.Everything, 3)
			out(n, 2).DropOver = mtu
			change(n)
			r := run(t, n, trace.Options{DiscoverMTU: true})
			if r.Hops[2].MTU != mtu || !r.Reached || len(r.Findings) == 0 {
				t.Fatalf("%s: MTU %d, want %d", name, r.Hops[2].MTU, mtu)
			}
			wantFindings(t, r.Findings[:1], fmt.Sprintf(`mtu at 3: narrows before hop 3: packets over %d bytes vanish past r2-1 \(in by swp1, out by swp2\), and no error says so`, mtu))
		}
	}
}

func TestASharedAddressNeitherMakesNorHidesALoop(t *testing.T) {
	for _, multipath := range []bool{false, true} {
		o := trace.Options{Multipath: multipath}
		n := line(plain, 9)
		n.Node("f").Silent = true
		for _, address := range []netip.Addr{shared, netip.MustParseAddr("192.0.2.1")} {
			for tier := 2; tier < 9; tier += 2 {
				router(n, tier).AnswersFrom = address
			}
			wantFindings(t, run(t, n, o).Findings, "")
		}
		for tier := range 9 {
			router(n, tier+1).AnswersFrom = shared
		}
		wantFindings(t, run(t, n, o).Findings, "")

		n = line(plain, 3)
		router(n, 3).RouteTo(n.Node("f"), out(n, 2).Peer)
		wantFindings(t, run(t, n, o).Findings, `loop at 3: loops: 10.0.3.2 answers at hops 3, 5 and 7`)
		router(n, 3).Silent = true
		wantFindings(t, run(t, n, o).Findings, `loop at 4: loops: 10.0.3.1 answers at hops 4, 6 and 8`)
		router(n, 3).Silent, router(n, 2).AnswersFrom, router(n, 3).AnswersFrom = false, shared, shared
		wantFindings(t, run(t, n, o).Findings, `loop at 2: loops: 192.0.0.8 answers at hops 2, 3 and 4`)
	}
}

func TestPerPacketBalancingOnOnePath(t *testing.T) {
	n := sim.Tiers(1, plain, 1, 2, 2, 1)
	router(n, 1).PerPacket = true
	wantFindings(t, run(t, n, trace.Options{Queries: 10}).Findings, `per-packet at 2: .*`)
}

func TestANodeObjectWithOnlyAnAddressIsShown(t *testing.T) {
	network := func() *sim.Network {
		n := sim.Tiers(1, sim.Reveal{NodeAddress: true}, 1, 2, 1)
		for _, node := range n.Nodes[1:5] {
			node.AnswersFrom = shared
		}
		return n
	}
	var text, page strings.Builder
	single, graph := run(t, network(), trace.Options{}), run(t, network(), everyPath)
	w := report.Trace{Out: &text}
	watch := watched(t, network(), everyPath, time.Second, 1)
	err := errors.Join(w.Hop(single.Hops[0]), w.Graph(graph), watch.WriteText(&text, false), report.HTML(&page, []report.Finished{{Result: graph}}))
	if err != nil || len(graph.Graph.Nodes) != 5 || strings.Count(text.String(), "fd00:1::2  192.0.0.8") != 3 || strings.Count(text.String(), "fd00:3::2  192.0.0.8") != 2 ||
		!strings.Contains(page.String(), ">fd00:3::2<") {
		t.Errorf("%v\n%s", err, &text)
	}
}
