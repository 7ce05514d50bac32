// Package trace_test runs the tracer on networks with a known fault.
package trace_test

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const target4, target6 = "10.2.0.2", "fd00:2::2"

// line is a -- b -- c -- e -- f. With plain set, no router runs the daemon.
func line(t *testing.T, plain bool) *labtest.Lab {
	t.Helper()
	network := &lab.Network{Serve: labtest.Load(t, "diamond").Serve}
	if plain {
		network.Serve = ""
	}
	network.AddTiers([][]string{{"b"}, {"c"}, {"e"}})
	return labtest.Start(t, network)
}

func nft(hook, rule string) string {
	return fmt.Sprintf("nft 'add table inet t; add chain inet t c { type %s; }; add rule inet t c %s'",
		map[string]string{"forward": "filter hook forward priority 0", "output": "filter hook output priority 0", "nat": "nat hook prerouting priority -100"}[hook], rule)
}

// Each fault is at c, and each pattern is for all the findings of a trace. In
// patterns, C stands for c's name or address, and WAY for any interfaces named.
var faults = map[string]struct {
	plain        bool
	onC4, onC6   string
	flags, finds string
}{
	"no route": {
		onC4: "ip route del 10.2.0.0/24", onC6: "ip route del fd00:2::/64",
		finds: `no-route at 2: stops at C: it reports no route to \S+WAY`,
	},
	"unreachable route": {
		onC4:  "ip route replace unreachable 10.2.0.0/24",
		finds: `no-route at 2: stops at C: it reports 10.2.0.2 unreachableWAY`,
	},
	"prohibited route": {
		onC4: "ip route replace prohibit 10.2.0.0/24", onC6: "ip route replace prohibit fd00:2::/64",
		finds: `filtered at 2: stops at C: it reports that the probe is prohibitedWAY`,
	},
	"firewall": {
		onC4: nft("forward", "reject with icmpx admin-prohibited"), onC6: nft("forward", "reject with icmpx admin-prohibited"),
		finds: `filtered at 3: stops at c: it reports that the probe is prohibited \(in by swp1.*\)`,
	},
	"firewall that poses as a host": {
		plain: true, onC4: nft("forward", "reject"), onC6: nft("forward", "reject"),
		finds: `filtered at 3: stops at C: it rejects the probe with port unreachable`,
	},
	"loop": {
		onC4: "ip route replace 10.2.0.0/24 via 10.3.0.1", onC6: "ip route replace fd00:2::/64 via fd00:3::1",
		finds: `loop at (1: loops: b answers at hops 1, 3 and 5|2: loops: c answers at hops 2, 4 and 6)`,
	},
	"dead next hop": {
		onC4:  "ip route replace 10.2.0.0/24 via 10.4.0.9; ip neigh add 10.4.0.9 dev swp2 nud failed; " + quickARP,
		onC6:  "ip route replace fd00:2::/64 via fd00:4::9; ip neigh add fd00:4::9 dev swp2 nud failed; " + quickARP,
		finds: `dead-next-hop at 2: c: next hop (10.4.0.9 on swp2 does not answer ARP|fd00:4::9 on swp2 does not answer neighbour discovery)`,
	},
	"dead next hop of a plain router": {
		plain: true, onC4: "ip route replace 10.2.0.0/24 via 10.4.0.9; " + quickARP, onC6: "ip route replace fd00:2::/64 via fd00:4::9; " + quickARP,
		finds: `dead-next-hop at 2: stops at C: it has a route but reports host unreachable, as when a next hop does not answer`,
	},
	"small MTU": {
		onC4: "ip link set swp2 mtu 1300", onC6: "ip link set swp2 mtu 1300", flags: "--mtu",
		finds: `mtu at 3: narrows before hop 3: c reports an MTU of 1300 \(in by swp1, out by swp2\)`,
	},
	"small MTU and no fragments": {
		plain: true, onC4: "ip link set swp2 mtu 1300", onC6: "ip link set swp2 mtu 1300", flags: "-F",
		finds: `mtu at 3: stops at C: it reports an MTU of 1300`,
	},
	"destination NAT": {
		plain: true,
		onC4:  nft("nat", "ip daddr 10.2.0.2 dnat ip to 10.2.0.9"), onC6: nft("nat", "ip6 daddr fd00:2::2 dnat ip6 to fd00:2::9"), flags: "-I -m3",
		finds: `nat at [23]: NAT at or before hop [23]: time exceeded comes from the target's own address, .*`,
	},
	"stateless NAT": {
		onC4: nft("forward", "udp sport 40000 udp sport set 50000"), onC6: nft("forward", "udp sport 40000 udp sport set 50000"), flags: "--sport=40000",
		finds: `nat at 3: NAT between c \(hop 2\) and e \(hop 3\): the probe is quoted with source \S+:50000`,
	},
	"rate limit": {
		plain: true, flags: "-q3 -w2,0,0 -N16",
		onC4:  nft("output", "icmp type time-exceeded limit rate over 1/hour burst 1 packets drop"),
		onC6:  nft("output", "icmpv6 type time-exceeded limit rate over 1/hour burst 1 packets drop"),
		finds: `rate-limited at 2: C answers 1 of 3 probes while hop 4 answers all: .*`,
	},
	"DSCP cleared": {
		onC4: nft("forward", "ip dscp set 0"), onC6: nft("forward", "ip6 dscp set 0"), flags: "-t184",
		finds: `dscp-changed at 3: DSCP changes from 46 to 0 between c \(hop 2\) and e \(hop 3\)`,
	},
	"DSCP set": {
		onC4: nft("forward", "ip dscp set 10"), onC6: nft("forward", "ip6 dscp set 10"), flags: "-T",
		finds: `dscp-changed at 3: DSCP changes from 0 to 10 between c \(hop 2\) and e \(hop 3\)`,
	},
	"MSS clamped, which is no NAT":  {onC4: nft("forward", "tcp option maxseg size set 1000"), flags: "-T"},
	"ECN marked, which is no fault": {onC4: nft("forward", "ip ecn set ce"), onC6: nft("forward", "ip6 ecn set ce"), flags: "-t2"},
}

const quickARP = "echo 100 | tee /proc/sys/net/ipv[46]/neigh/swp2/retrans_time_ms"

func described(findings []trace.Finding) string {
	var lines []string
	for _, f := range findings {
		lines = append(lines, fmt.Sprintf("%s at %d: %s", f.Kind, f.TTL, f.Message))
	}
	return strings.Join(lines, "\n")
}

func TestFindings(t *testing.T) {
	t.Parallel()
	placeholders := strings.NewReplacer(" C", " (c|10.3.0.2|fd00:3::2)", "WAY", `( \(.*\))?`)
	for name, c := range faults {
		for target, fault := range map[string]string{target4: c.onC4, target6: c.onC6} {
			if fault == "" {
				continue
			}
			t.Run(name+" to "+target, func(t *testing.T) {
				t.Parallel()
				l := line(t, c.plain)
				l.Sh("c", fault)
				args := strings.Fields("-q1 -N1 -m6 -w4 " + c.flags + " " + target)
				if c.flags == "-F" {
					args = append(args, "1301")
				}
				got := l.Trace("a", args...)
				if !regexp.MustCompile("^" + placeholders.Replace(c.finds) + "$").MatchString(described(got.Findings)) {
					t.Errorf("%s\n%+v", described(got.Findings), got.Hops)
				}
			})
		}
	}
}

func TestUnderlayFailure(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, labtest.Load(t, "broken-overlay"))
	for _, target := range []string{target4, target6} {
		if got := described(l.Trace("a", "-q1", "-N1", target).Findings); !regexp.MustCompile(`^underlay-failure at \d: .* 192.0.2.6 .*$`).MatchString(got) {
			t.Errorf("to %s: %s", target, got)
		}
	}
}

func TestHealthyNetworksHaveNoFindings(t *testing.T) {
	t.Parallel()
	faulty := []string{"broken-overlay", "dead-branch", "small-mtu"}
	for _, name := range slices.DeleteFunc(lab.Names(), func(name string) bool { return slices.Contains(faulty, name) }) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, targets := labtest.Start(t, labtest.Load(t, name)), []string{target4, target6}
			calls := []string{"", "-I", "-T", "-t184", "-t184 -I", "-F", "-f2", "--multipath", "--mtu"}
			switch name {
			case "probe":
				targets = []string{"10.4.0.2", "fd00:3::2"}
			case "unnumbered":
				targets = targets[:1]
			case "overlay": // a tunnel does narrow the path
				calls = calls[:len(calls)-1]
			}
			for _, target := range targets {
				for _, flags := range calls {
					if r := l.Trace("a", strings.Fields("-w10,0,0 "+flags+" "+target)...); r.Findings != nil || !r.Reached {
						t.Errorf("%s %s: reached %t\n%s", flags, target, r.Reached, described(r.Findings))
					}
				}
			}
		})
	}
}
