package silence_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/view/watch"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const target4, target6 = "10.2.0.2", "fd00:2::2"

const revealAll = `[limits]
per_source_per_second = 10000
[[rule]]
from = ["0.0.0.0/0", "::/0"]
reveal = ["node", "incoming", "outgoing", "next-hop", "multipath", "neighbor-state"]
`

// tiers builds kernel routers. Each argument names those of a tier.
func tiers(t *testing.T, serve string, names ...string) *labtest.Lab {
	t.Helper()
	t.Parallel()
	var all [][]string
	for _, tier := range names {
		all = append(all, strings.Fields(tier))
	}
	network := &lab.Network{Serve: serve, HashFields: true}
	network.AddTiers(all)
	return labtest.Start(t, network)
}

func rule(hook, text string) string {
	return fmt.Sprintf("nft 'add table inet t; add chain inet t %s { type filter hook %[1]s priority 0; }; add rule inet t %[1]s %s'", hook, text)
}

func whichhop(l *labtest.Lab, args ...string) labtest.Output {
	return l.Run("a", labtest.Program, args...)
}

func save(t *testing.T, r trace.Result) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "trace.json")
	text, err := json.Marshal(r)
	if err == nil {
		err = os.WriteFile(file, text, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func watchJSON(t *testing.T, l *labtest.Lab, args ...string) (r watch.Report) {
	t.Helper()
	out := whichhop(l, append([]string{"watch", "-n", "--format=json"}, args...)...)
	if err := json.Unmarshal([]byte(out.Stdout), &r); err != nil {
		t.Fatalf("%v: %+v", err, out)
	}
	return r
}

func TestABlackHoleOnKernelRoutersIsInEveryOutput(t *testing.T) {
	l := tiers(t, revealAll, "b", "c d", "e")
	before := save(t, l.Trace("a", "--multipath", target4))
	l.Sh("d", rule("forward", "oifname swp2 drop"))
	var after trace.Result
	for _, target := range []string{target6, target4} {
		after = l.Trace("a", "--multipath", "-w2", target)
		wantFindings(t, after.Findings, `black-hole at 2: flows vanish past d \(out by swp2, next hop \S+\), while others arrive: source port \d+ is one`)
		if after.Graph.Complete || after.Distance() != 4 || len(after.Hops) != 4 {
			t.Errorf("%+v", after)
		}
	}
	_, port, _ := strings.Cut(strings.TrimSuffix(after.Findings[0].Message, " is one"), "source port ")
	if out := whichhop(l, "-n", "-w1", "-m4", "--sport", port, target4); !strings.Contains(out.Stdout, "no answer past hop 2 (d out by swp2)") || out.Status != 1 {
		t.Errorf("the flow that the finding names: %+v", out)
	}
	file := save(t, after)
	if page := whichhop(l, "show", "--format=html", file).Stdout; strings.Contains(page, "no fault") || !strings.Contains(page, "black-hole") {
		t.Error("the page does not show the black hole")
	}
	if out := whichhop(l, "diff", before, file); out.Status != 1 || !strings.Contains(out.Stdout, "flows vanish past d") {
		t.Errorf("%+v", out)
	}
	if r := watchJSON(t, l, "--multipath", "-c3", "--interval=0.05", target4); r.Loss == 0 || len(r.Findings) != 1 || r.Findings[0].Kind != trace.BlackHole {
		t.Errorf("%+v", r)
	}
}

func TestFlowsThatDieByTheirHashAreReported(t *testing.T) {
	l := tiers(t, "", "b", "c", "e")
	// The first flow dies, and every second one after it.
	l.Sh("b", `nft 'add table ip t; add map ip t dead { typeof udp sport : meta mark; flags dynamic; size 1000; }
		add chain ip t c { type filter hook forward priority 0; }
		add rule ip t c udp dport 33434 udp sport != @dead add @dead { udp sport : numgen inc mod 2 }
		add rule ip t c udp dport 33434 meta mark set udp sport map @dead meta mark 0 drop'`)
	r := l.Trace("a", "--multipath", "-w2", target4)
	if wantFindings(t, r.Findings, `black-hole at 1: flows vanish past 10.1.0.2, while others arrive: .*`); !r.Reached {
		t.Error("the target is not reached")
	}
}

func TestASilentStretchOfKernelRouters(t *testing.T) {
	l := tiers(t, "", "b", "c", "d", "e", "g")
	for _, node := range []string{"c", "d", "e", "g"} {
		l.Sh(node, rule("output", "meta l4proto { icmp, ipv6-icmp } @th,0,8 { 3, 11 } drop"))
	}
	for _, target := range []string{target4, target6} {
		if r := l.Trace("a", "--multipath", target); r.Distance() != 6 || r.Findings != nil || len(r.Graph.Links) != 1 {
			t.Errorf("%+v", r)
		}
	}
}

func TestASilentMTUOnKernelRouters(t *testing.T) {
	l := tiers(t, revealAll, "b", "c", "e")
	if err := l.Break("c", "swp2", lab.Fault{MTU: 1400}); err != nil {
		t.Fatal(err)
	}
	for _, args := range [][]string{{target4}, {"-I", target6}} {
		r := l.Trace("a", append(args, "--mtu", "-q1")...)
		if wantFindings(t, r.Findings, `mtu at 3: narrows before hop 3: packets over 1400 bytes vanish past c \(in by swp1, out by swp2\), .*`); r.Distance() != 4 {
			t.Errorf("%+v", r)
		}
	}
}

func TestPerPacketBalancingOnKernelRouters(t *testing.T) {
	l := tiers(t, "", "b", "c d", "e")
	l.Sh("b", rule("prerouting", "udp dport 33434 meta mark set numgen random mod 2 offset 1")+`
		ip route add 10.2.0.0/24 via 10.3.0.2 table 1; ip route add 10.2.0.0/24 via 10.4.0.2 table 2
		ip rule add fwmark 1 table 1; ip rule add fwmark 2 table 2`)
	// Chance hides it from a few probes, and not from so many.
	wantFindings(t, watchJSON(t, l, "-c80", "--interval=0.02", target4).Findings, `per-packet at [23]: .*`)
}

func TestALinuxTargetsLimitIsNotLoss(t *testing.T) {
	l := tiers(t, "", "b")
	l.Sh("f", "echo 6168 >/proc/sys/net/ipv4/icmp_ratemask") // the kernel's default
	r := watchJSON(t, l, "-c100", "--interval=0.05", target4)
	if wantFindings(t, r.Findings, `rate-limited at 2: the target limits .*`); events(r, watch.Outage) != nil || r.RateLimited < 50 {
		t.Errorf("%+v", r)
	}
}

func TestARuleThatGivesASourceSeveralWays(t *testing.T) {
	l := tiers(t, revealAll, "b", "c d", "e")
	l.Sh("b", `ip route replace 10.2.0.0/24 via 10.3.0.2; ip route add 10.2.0.0/24 table 100 nexthop via 10.3.0.2 nexthop via 10.4.0.2
		ip rule add from 10.1.0.2 table 100; ip rule add fwmark 7 table 100; ip rule add ipproto udp dport 53 table 100`)
	l.Sh("e", "ip route add 10.3.0.0/24 via 10.5.0.1")
	l.Sh("f", "ip route add default via 10.2.0.1")
	if r := l.Trace("b", "--multipath", target4); !r.Graph.Complete {
		t.Errorf("with one way: %+v", r.Graph)
	}
	// Only the far ends show the ways of this host, so the graph is not known to be complete.
	for _, flags := range [][]string{{"-s", "10.1.0.2"}, {"--fwmark", "7"}, {"-p", "53"}} {
		if r := l.Trace("b", append(flags, "--multipath", "-m1", target4)...); r.ProbesSent < 8 {
			t.Errorf("%v: only %d flows were tried", flags, r.ProbesSent)
		}
	}
}

func TestAHostWithNoRouteDoesNotStopTheNext(t *testing.T) {
	l := tiers(t, "", "b")
	for _, flag := range []string{"-q3", "-T", "--multipath", "--mtu"} {
		out := whichhop(l, "-n", flag, "192.0.2.1", target4)
		if out.Status != 2 || out.Stderr != "whichhop: send to 192.0.2.1: network is unreachable\n" || !strings.HasSuffix(out.Stdout, "reached at hop 2\n") {
			t.Errorf("%s: %+v", flag, out)
		}
	}
}

func TestAWatchSurvivesChangesOnThisHost(t *testing.T) {
	const (
		renumber = "ip address flush dev eth0 scope global; ip address add 10.1.0.7/24 dev eth0; ip route add 10.2.0.0/24 via 10.1.0.2"
		makeLink = "ip link add link eth0 name way up type macvlan; ip address add 10.1.0.8/24 dev way; ip route add 10.2.0.0/24 via 10.1.0.2 dev way metric 5"
	)
	for name, c := range map[string]struct {
		options       trace.Options
		setUp, change string
		source        string
	}{
		"a new address":           {change: renumber, source: "10.1.0.7"},
		"a new address, with TCP": {options: trace.Options{Protocol: trace.TCP, Multipath: true}, change: renumber, source: "10.1.0.7"},
		"an interface made anew":  {options: trace.Options{Interface: "way"}, setUp: makeLink, change: "ip link del way; " + makeLink, source: "10.1.0.8"},
	} {
		t.Run(name, func(t *testing.T) {
			l := tiers(t, "", "b")
			l.Sh("a", c.setUp)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			rounds, ended := make(chan trace.Round, 10000), make(chan error, 1)
			// The node's own thread runs the watch, so the change is made from another node's.
			var thread int
			l.Do("a", func() error { thread = syscall.Gettid(); return nil })
			go func() {
				ended <- l.Node("a").Do(func() error {
					return trace.Monitor{Interval: 20 * ms, OnRound: func(r trace.Round) { rounds <- r }}.Run(ctx, netip.MustParseAddr(target4), c.options)
				})
			}()
			await := func(wanted func(trace.Round) bool) {
				for {
					select {
					case r := <-rounds:
						if r.Reached && wanted(r) {
							return
						}
					case err := <-ended:
						t.Fatal("the watch ended: ", err)
					}
				}
			}
			await(func(trace.Round) bool { return true })
			l.Sh("f", fmt.Sprintf("nsenter --net=/proc/%d/ns/net sh -ec '%s'", thread, c.change))
			changed := time.Now()
			await(func(r trace.Round) bool { return r.Start.After(changed) && r.Source.Address.String() == c.source })
			cancel()
			if err := <-ended; !errors.Is(err, context.Canceled) {
				t.Error(err)
			}
		})
	}
}
