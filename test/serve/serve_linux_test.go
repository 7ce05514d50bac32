// Package serve_test judges the daemon on real kernel routers.
package serve_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const (
	everyone   = "[[rule]]\nfrom = ['0.0.0.0/0', '::/0']\n"
	everything = "reveal = ['node', 'incoming', 'outgoing', 'next-hop']\n"
	unlimited  = "[limits]\nerrors_per_second = 1000000\nper_source_per_second = 1000000\n"
	open       = everyone + everything + unlimited
)

var targets = []string{"10.2.0.2", "fd00:2::2"}

func diamond(t *testing.T) *labtest.Lab {
	t.Helper()
	t.Parallel()
	network := labtest.Load(t, "diamond")
	network.Serve = open
	return labtest.Start(t, network)
}

// hop sends one probe from a, and returns its answer.
func hop(t *testing.T, l *labtest.Lab, target string, ttl int, o trace.Options) trace.Responder {
	t.Helper()
	return hops(t, l, target, ttl, ttl, o)[0]
}

func hops(t *testing.T, l *labtest.Lab, target string, from, to int, o trace.Options) (answers []trace.Responder) {
	t.Helper()
	o.FirstTTL, o.MaxTTL, o.Queries, o.Wait, o.Near = from, to, 1, 10*time.Second, -1
	var result trace.Result
	l.Do("a", func() (err error) {
		result, err = trace.Run(t.Context(), netip.MustParseAddr(target), o)
		return err
	})
	for _, h := range result.Hops {
		answers = append(answers, h.Responders...)
	}
	if len(answers) != to-from+1 {
		t.Fatalf("hops %d to %d toward %s: %+v", from, to, target, result.Hops)
	}
	return answers
}

func first(t *testing.T, l *labtest.Lab, target string) icmpext.Extensions {
	t.Helper()
	return hop(t, l, target, 1, trace.Options{}).Extensions
}

func text(t *testing.T, x icmpext.Extensions) string {
	t.Helper()
	b, err := json.Marshal(x)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(b), `"`, "")
}

// checkFlows compares b's next hop with who answers next, and counts the flows
// for which b named each.
func checkFlows(t *testing.T, l *labtest.Lab, target string, flows int, o trace.Options) map[string]int {
	t.Helper()
	named := map[string]int{}
	for i := range flows {
		o.SourcePort = uint16(20000 + i)
		answers := hops(t, l, target, 1, 2, o)
		said, next := answers[0].Extensions, answers[1]
		if said.Node.Name.String() != "b" {
			t.Fatalf("flow %d got no extended reply: %s", i, text(t, said))
		}
		if said.NextHop.IsZero() {
			continue
		}
		if said.NextHop.Address != next.Address {
			t.Errorf("flow %d: b named %s, and %s answered", i, said.NextHop.Address, next.Address)
		}
		named[said.Outgoing.Name.String()+" "+next.Extensions.Node.Name.String()]++
	}
	return named
}

func TestNextHopIsTheOneTaken(t *testing.T) {
	l := diamond(t)
	for _, target := range targets {
		for _, protocol := range []trace.Protocol{trace.UDP, trace.TCP} {
			named := checkFlows(t, l, target, 100, trace.Options{Protocol: protocol})
			if c, d := named["swp2 c"], named["swp3 d"]; c == 0 || d == 0 || c+d != 100 {
				t.Errorf("%s over %s: want 100 flows over both branches, got %v", target, protocol, named)
			}
		}
	}
}

func TestNextHopsThatShareAnInterface(t *testing.T) {
	l := diamond(t)
	l.Sh("b", `ip link add lan type bridge; ip link set lan up
		for p in swp2 swp3; do ip addr flush dev $p; ip link set $p master lan; done
		for a in 10.3.0.1/24 10.4.0.1/24 fd00:3::1/64 fd00:4::1/64 fe80::2/64; do ip addr add $a dev lan; done
		ip route replace 10.2.0.0/24 nexthop via 10.3.0.2 nexthop via 10.4.0.2
		ip route replace fd00:2::/64 nexthop via fd00:3::2 nexthop via fd00:4::2`)
	for _, target := range targets {
		named := checkFlows(t, l, target, 40, trace.Options{})
		if c, d := named["lan c"], named["lan d"]; c == 0 || d == 0 || c+d != 40 {
			t.Errorf("%s: want 40 flows over both neighbours, got %v", target, named)
		}
	}
}

func TestPolicyRouting(t *testing.T) {
	for _, mark := range []string{"7", "7/0xff"} {
		t.Run("fwmark "+mark, func(t *testing.T) {
			l := diamond(t)
			l.Sh("b", fmt.Sprintf(`ip route add default via 10.4.0.2 table 7; ip route add default via fd00:4::2 table 7
				ip rule add fwmark %[1]s table 7; ip -6 rule add fwmark %[1]s table 7
				nft 'add table inet t; add chain inet t c { type filter hook prerouting priority mangle; }; add rule inet t c udp dport 7 meta mark set 7'`, mark))
			for _, target := range targets {
				if named := checkFlows(t, l, target, 20, trace.Options{Port: 7}); named["swp3 d"] != 20 {
					t.Errorf("%s: want 20 marked flows through d, got %v", target, named)
				}
				checkFlows(t, l, target, 20, trace.Options{})
			}
		})
	}
}

func TestFollowsChanges(t *testing.T) {
	l := diamond(t)
	l.Sh("b", `ip link add new0 mtu 1400 index 50 type veth peer name new1; ip link set new0 up; ip link set new1 up
		ip addr add 10.9.0.1/24 dev new0; ip route replace 10.2.0.0/24 via 10.9.0.2`)
	if got := text(t, first(t, l, targets[0])); !strings.Contains(got, "outgoing:{index:50,address:10.9.0.1,name:new0,mtu:1400},next_hop:{address:10.9.0.2}") {
		t.Errorf("after a new link and route: %s", got)
	}
	l.Sh("b", "ip link del new0; ip route add default via 10.3.0.2 table 9; ip rule add from 10.1.0.1 table 9")
	if got := first(t, l, targets[0]); got.Outgoing.Name.String() != "swp2" || got.NextHop.Address.String() != "10.3.0.2" {
		t.Errorf("after a rule by source: %s", text(t, got))
	}
}

// With many interfaces, the second change and the probe both come while the
// daemon is still reading the first.
func TestChangeWhileTheStateIsRead(t *testing.T) {
	l := diamond(t)
	fill(t, l, 400, 0)
	for mtu := uint32(1400); mtu < 1420; mtu++ {
		l.Run("b", "sh", "-c", fmt.Sprintf("ip link set swp1 mtu 1500; sleep 0.005; ip link set swp1 mtu %d", mtu))
		if got := first(t, l, targets[0]).Incoming.MTU; got != mtu {
			t.Errorf("the MTU is %d, but the reply says %d", mtu, got)
		}
	}
}

func TestEachItemAndFieldAlone(t *testing.T) {
	l := diamond(t)
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.3.0.2; ip addr add 10.255.0.2 dev lo")
	in := strings.TrimSpace(l.Sh("b", "ip -o link show swp1 | cut -d: -f1"))
	out := strings.TrimSpace(l.Sh("b", "ip -o link show swp2 | cut -d: -f1"))
	for _, c := range []struct{ setting, want string }{
		{"reveal = ['node']", "{node:{name:b,address:10.255.0.2}}"},
		{"reveal = ['incoming']", "{incoming:{index:" + in + ",address:10.1.0.2,name:swp1,mtu:1500}}"},
		{"reveal = ['outgoing']", "{outgoing:{index:" + out + ",address:10.3.0.1,name:swp2,mtu:1500}}"},
		{"reveal = ['next-hop']", "{next_hop:{address:10.3.0.2}}"},
		{"reveal = ['multipath']", "{multipath:{total:1,members:[{sequence:1}]}}"},
		{"reveal = ['multipath', 'next-hop']", "{next_hop:{address:10.3.0.2},multipath:{total:1,members:[{sequence:1,next_hop:10.3.0.2}]}}"},
		{everything + "fields = ['index']", "{incoming:{index:" + in + "},outgoing:{index:" + out + "}}"},
		{everything + "fields = ['name']", "{node:{name:b},incoming:{name:swp1},outgoing:{name:swp2}}"},
		{everything + "fields = ['mtu']", "{incoming:{mtu:1500},outgoing:{mtu:1500}}"},
		{everything + "fields = ['address']", "{node:{address:10.255.0.2},incoming:{address:10.1.0.2},outgoing:{address:10.3.0.1},next_hop:{address:10.3.0.2}}"},
	} {
		// The rule under test is reached by prefix, and then by arrival interface.
		for _, selector := range []string{
			"[[rule]]\nfrom = ['10.1.0.2/31', '10.1.0.0']\n" + everything + "[[rule]]\nfrom = ['10.1.0.1']\n",
			everyone + "interfaces = ['swp[23]']\n" + everything + everyone + "interfaces = ['sw?1']\n",
		} {
			l.Serve("b", selector+c.setting+"\n"+everyone+everything)
			if got := text(t, first(t, l, targets[0])); got != c.want {
				t.Errorf("%s%s\n got %s\nwant %s", selector, c.setting, got, c.want)
			}
		}
	}
}

func TestLayout2007(t *testing.T) {
	l := diamond(t)
	l.Serve("b", open+"[wire]\nlayout = '2007'\n")
	got := hop(t, l, targets[0], 1, trace.Options{Wire: icmpext.Options{Layout: icmpext.Layout2007}}).Extensions
	if got.Incoming.Name.String() != "swp1" || got.Incoming.Address.String() != "10.1.0.2" || got.Outgoing.IsZero() {
		t.Error(text(t, got))
	}
}
