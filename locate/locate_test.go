package locate_test

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// clos has 17 cables.
func clos() *sim.Network { return sim.Tiers(1, sim.Everything, 1, 3, 3, 1) }

func cable(n *sim.Network, from, to string) *sim.Port { return n.Node(from).Toward(n.Node(to)) }

func search(t testing.TB, n *sim.Network, o locate.Options, hosts ...string) locate.Result {
	t.Helper()
	r, err := locate.Run(n.Context(t.Context()), targets(n, true, append(hosts, "f")...), o)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// want matches the faults' messages and the summary, a line each.
func want(t *testing.T, r locate.Result, conclusive bool, lines ...string) {
	t.Helper()
	if !regexp.MustCompile("^"+strings.Join(lines, "\n")+"\n[^\n]* flows, ").MatchString(words(r)) || r.Conclusive != conclusive {
		t.Errorf("conclusive is %v, and the result says\n%s\nwant\n%s", r.Conclusive, words(r), strings.Join(lines, "\n"))
	}
}

const (
	figures  = `: \S+% \(\S+%\), \S+ of \S+ probes`
	allClear = `no fault: 17 links covered, and each loses under 1%; packets of 1,500 bytes pass; no path is 2 ms slower than another`
	others   = `the other 16 links each lose under 1%`
)

func TestVerdicts(t *testing.T) {
	for name, c := range map[string]struct {
		change    func(*sim.Network)
		undecided bool
		lines     []string
		note      string
	}{
		"healthy": {change: func(*sim.Network) {}, lines: []string{allClear}, note: "chose TCP to port 33434, which the target answers without limit"},
		"loss": {
			change: func(n *sim.Network) { cable(n, "r2-2", "r3-3").Loss = 0.02 },
			lines:  []string{`loss on r2-2 swp4 -> r3-3 swp2` + figures, others},
		},
		"loss without the daemon": {
			change: func(n *sim.Network) {
				for _, node := range n.Nodes {
					node.Reveal = sim.Reveal{}
				}
				cable(n, "r2-2", "r3-3").Loss = 0.02
			},
			lines: []string{`loss on 10.0.3.2 -> 10.0.10.2` + figures, others},
		},
		"a black hole": {
			change: func(n *sim.Network) { cable(n, "r2-2", "r3-3").Loss = 1 },
			lines:  []string{`black hole on r2-2 swp4 -> 10.0.10.2: all \S+ probes of \d+ flows vanish, there or behind a router that never answers`, others},
		},
		"large packets": {
			change: func(n *sim.Network) { cable(n, "r2-2", "r3-3").DropOver = 1437 },
			lines:  []string{`packets over 1,437 bytes vanish on r2-2 swp4 -> r3-3 swp2: .*`, others},
		},
		"an MTU that is reported": {
			change: func(n *sim.Network) { cable(n, "r2-2", "r3-3").MTU = 1400 },
			lines:  []string{`no fault: .* packets of 1,400 bytes pass.*`}, note: "r2-2 reports an MTU of 1,400 bytes",
		},
		"delay": {
			change: func(n *sim.Network) { cable(n, "r2-2", "r3-3").Delay = 7 * time.Millisecond },
			lines:  []string{`delay on r2-2 swp4 -> r3-3 swp2: 7 ms .*`, others},
		},
		"three at once": {
			change: func(n *sim.Network) {
				cable(n, "r2-1", "r3-2").Loss, cable(n, "r2-2", "r3-3").Loss, cable(n, "r2-3", "r3-1").DropOver = 0.05, 1, 1400
			},
			lines: []string{`loss on r2-1 swp3 -> r3-2 swp1.*`, `black hole on r2-2 swp4 .*`, `packets over 1,400 bytes vanish on r2-3 swp2 .*`, `the other 14 links .*`},
		},
		"a router with one link in": {
			change: func(n *sim.Network) {
				cable(n, "r2-2", "r3-1").Loss, cable(n, "r2-2", "r3-2").Loss, cable(n, "r2-2", "r3-3").Loss = 0.05, 0.05, 0.05
			},
			lines: []string{`loss in router r2-2, on all 3 of its links onward` + figures, `.*`},
		},
		"a router with one link out": {
			change: func(n *sim.Network) {
				cable(n, "r2-1", "r3-2").Loss, cable(n, "r2-2", "r3-2").Loss, cable(n, "r2-3", "r3-2").Loss = 0.05, 0.05, 0.05
			},
			lines: []string{`loss at r3-2, whichever way flows come to it` + figures, `.*`},
		},
		"a member of a bundle": {
			change: func(n *sim.Network) { cable(n, "r2-2", "r3-3").Members = []sim.Fault{{}, {Loss: 0.05}, {}} },
			lines:  []string{`loss on r2-2 swp4\[swp4s1\] -> r3-3 swp2\[swp2s1\]` + figures, `the other 18 links .*`},
		},
		"a member that does not show": {
			change: func(n *sim.Network) {
				cable(n, "r2-2", "r3-3").Members = []sim.Fault{{}, {Loss: 0.2}}
				n.Node("r2-2").Reveal.Members, n.Node("r3-3").Reveal.Members = false, false
			},
			lines: []string{`loss on r2-2 swp4 -> r3-3 swp2, for only some of its flows, as on one member of a bundle` + figures, others},
		},
		"the way back": {
			change: func(n *sim.Network) { cable(n, "r3-3", "r2-2").Loss = 0.1 },
			lines:  []string{`loss on the way back, for \d+ of \d+ flows that share no link of their own` + figures, `on the way there, 17 links each lose under 1%`},
		},
		"routers at their limits": {
			change: func(n *sim.Network) {
				for _, node := range n.Nodes {
					node.Limit = sim.Limit{PerSecond: 10, Burst: 10}
				}
			},
			lines: []string{allClear},
		},
		"only a web port answers": {
			change: func(n *sim.Network) { n.Node("f").Filtered, n.Node("f").Listens = true, 443 },
			lines:  []string{allClear}, note: "port 443 is open",
		},
		"no privilege": {
			change: func(n *sim.Network) { n.Unprivileged = true },
			lines:  []string{allClear}, note: "chose UDP to port 33434, since TCP needs root",
		},
		"no privilege, and Linux's limit": {
			change: func(n *sim.Network) { n.Unprivileged, n.Node("f").Limit = true, sim.LinuxLimit }, undecided: true,
			lines: []string{`could not tell: time ran out, since the target answers only about 1 probe a second`}, note: "as root or with CAP_NET_RAW",
		},
		"this host drops replies": {
			change: func(n *sim.Network) { n.Overflowing = 0.05 }, undecided: true,
			lines: []string{`could not tell: .*`}, note: "this host dropped",
		},
		"a target that answers nothing": {
			change: func(n *sim.Network) { n.Node("f").Dead = true }, undecided: true,
			lines: []string{`could not tell: f answers nothing \(tried TCP to port 33434, TCP to port 443, TCP to port 80, UDP to port 33434, ICMP Echo\).*`},
		},
		"balancing by packet": {
			change: func(n *sim.Network) { n.Node("r2-2").PerPacket, cable(n, "r2-1", "r3-1").Loss = true, 0.1 }, undecided: true,
			lines: []string{`could not tell: one flow takes several paths to hop \d, as when a router balances packet by packet.*`},
		},
		"a spell of loss on all flows": {
			change: func(n *sim.Network) {
				n.After(2*time.Second, func() { cable(n, "a", "r1-1").Loss = 0.5 })
				n.After(3*time.Second, func() { cable(n, "a", "r1-1").Loss = 0 })
			},
			lines: []string{`loss .*for a while.*`, `.*`},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := clos()
			c.change(n)
			r := search(t, n, locate.Options{})
			want(t, r, !c.undecided, c.lines...)
			if !strings.Contains(strings.Join(r.Notes, "\n"), c.note) {
				t.Errorf("no note says %q: %q", c.note, r.Notes)
			}
		})
	}
}

func TestATargetThatLimitsItsResetsIsPaced(t *testing.T) {
	n := clos()
	n.Node("f").AnswerLimit, cable(n, "r2-2", "r3-3").Loss = sim.Limit{PerSecond: 200, Burst: 200}, 0.1
	r := search(t, n, locate.Options{LossPercent: 5})
	if want(t, r, true, `loss on r2-2 swp4 -> r3-3 swp2`+figures, `the other 16 .*`); !strings.Contains(words(r), "the target limits its answers to TCP") {
		t.Error(r.Notes)
	}
}

func TestAWholeRouterHasAllItsLinks(t *testing.T) {
	n := sim.Tiers(1, sim.Everything, 1, 2, 3, 2, 1)
	victim := n.Node("r3-2")
	for _, p := range victim.Ports[2:] {
		p.Loss = 0.03
	}
	r := search(t, n, locate.Options{})
	if want(t, r, true, `loss in router r3-2, on all 4 of its links`+figures, `.*`); len(r.Faults) != 1 || len(r.Faults[0].Links) != 4 {
		t.Errorf("%+v", r.Faults)
	}
}

func TestLinksThatAlwaysComeTogetherAreNamedTogether(t *testing.T) {
	n := sim.Tiers(1, sim.Everything, 1, 2, 1)
	cable(n, "r2-2", "r3-1").Loss = 0.05
	want(t, search(t, n, locate.Options{}), true, `loss on r1-1 swp3 -> r2-2 swp1, or r2-2 swp2 -> r3-1 swp2 \(no flow tells them apart\)`+figures, `the other 4 links .*`)
}

// Each host alone has one path, on which the fault could be anywhere.
func TestSeveralHostsGiveOneVerdict(t *testing.T) {
	n := sim.Tiers(1, sim.Everything, 1, 1, 1)
	n.Connect(n.Node("r2-1"), n.AddHost("g"))
	n.Connect(n.Node("r3-1"), n.AddHost("h"))
	n.RouteShortest()
	cable(n, "r2-1", "r3-1").Loss = 0.05
	r := search(t, n, locate.Options{}, "g", "h")
	if want(t, r, true, `loss on r2-1 swp2 -> r3-1 swp1.*`, `.*`); len(r.Targets) != 3 || len(r.Links) != 6 {
		t.Errorf("%d targets and %d links", len(r.Targets), len(r.Links))
	}
	n.Node("g").Dead = true
	r = search(t, n, locate.Options{}, "g", "h")
	if r.Conclusive || !slices.Equal(r.Silent, []netip.Addr{n.Node("g").Address(true)}) || !strings.Contains(r.Summary, "g answers nothing") {
		t.Errorf("%v: %s", r.Silent, words(r))
	}
}

func TestSourcePortsRepeatTheFault(t *testing.T) {
	n := clos()
	bad := cable(n, "r2-2", "r3-3")
	bad.Loss = 0.1
	r := search(t, n, locate.Options{})
	if len(r.Faults) != 1 || len(r.Faults[0].SourcePorts) == 0 {
		t.Fatal(words(r))
	}
	for _, port := range r.Faults[0].SourcePorts {
		if way, _ := n.Way(n.Node("f"), true, port, r.Port); !slices.Contains(way, bad) {
			t.Errorf("port %d avoids the link", port)
		}
	}
}

func TestTimeAndRateAreKept(t *testing.T) {
	var progress []float64
	r := search(t, clos(), locate.Options{LossPercent: 0.01, Time: 10 * time.Second, Rate: 200, OnProgress: func(p locate.Progress) { progress = append(progress, p.Done) }})
	want(t, r, false, `could not tell: time ran out: .*`)
	if r.Seconds > 10 || r.ProbesSent > 2000 || r.ProbesSent < 1000 || len(progress) < 10 || !slices.IsSorted(progress) {
		t.Errorf("%d probes in %v s, with the progress %v", r.ProbesSent, r.Seconds, progress)
	}
}

func TestAnInterruptedRunGivesWhatIsKnown(t *testing.T) {
	n := clos()
	cable(n, "r2-2", "r3-3").Loss = 0.2
	ctx, cancel := context.WithCancel(n.Context(t.Context()))
	defer cancel()
	n.After(15*time.Second, cancel)
	r, err := locate.Run(ctx, targets(n, true, "f"), locate.Options{LossPercent: 0.01})
	if !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	want(t, r, false, `loss on r2-2 swp4 -> r3-3 swp2`+figures, `could not tell whether there are other faults: the run was interrupted.*`)
}

func TestWrongCalls(t *testing.T) {
	n := clos()
	n.Unprivileged = true
	for cause, o := range map[string]locate.Options{
		"loss": {LossPercent: 101}, "time": {Time: time.Millisecond}, "rate": {Rate: -1}, os.ErrPermission.Error(): {Protocol: trace.TCP},
	} {
		if _, err := locate.Run(n.Context(t.Context()), targets(n, true, "f"), o); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%+v: %v", o, err)
		}
	}
	if _, err := locate.Run(t.Context(), nil, locate.Options{}); err == nil {
		t.Error("a run needs no target")
	}
}
