package routers_test

import (
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

const tableByD = "ip route add default via 10.4.0.2 table 9; ip route add default via fd00:4::2 table 9; "

func TestErrorsReturnAsTheKernelsDo(t *testing.T) {
	t.Run("rule by source", func(t *testing.T) {
		l := onePath(t, "b")
		l.Sh("b", tableByD+"ip rule add from 10.1.0.2 table 9; ip link set swp2 mtu 1400")
		expect(t, answer(t, l, targets[0], 2, tooBig), icmpext.TooBig, "b swp1>swp2"+viaC)
	})
	t.Run("reflected mark", func(t *testing.T) {
		l := onePath(t, "b")
		nft(l, "b", "table inet m { chain c { type filter hook prerouting priority mangle; iifname swp1 meta mark set 1; }; }")
		l.Sh("b", `echo 1 >/proc/sys/net/ipv4/fwmark_reflect; ip rule add fwmark 1/0xff table 9
			ip route add 10.1.0.1 dev swp1 table 9; ip route add 10.1.0.1 via 10.4.0.2`)
		l.Sh("a", "ip neigh replace 10.1.0.2 dev eth0 lladdr "+l.Sh("b", "ip -br link show swp1 | awk '{ print $3 }'"))
		expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
	})
	t.Run("type of service", func(t *testing.T) {
		l := onePath(t, "b")
		frames := l.Capture("a", "eth0", func() {
			expect(t, answer(t, l, "10.9.0.1", 1, trace.Options{TrafficClass: 0x10}), icmpext.NetworkUnreachable, "b swp1>")
		})
		for _, p := range packets(frames) {
			if p.Protocol == 1 && p.TrafficClass != 0xD0 {
				t.Errorf("the error has TOS %#x", p.TrafficClass)
			}
		}
	})
}

func TestRulesThatEndThePath(t *testing.T) {
	l := onePath(t, "b")
	l.Sh("b", `ip route add local 10.2.0.0/24 dev lo table 9; ip route add local fd00:2::/64 dev lo table 9
		for f in -4 -6; do ip $f rule add iif swp1 dport 7 prohibit; ip $f rule add iif swp1 dport 8 table 9; done`)
	nft(l, "b", "table inet f { chain c { type filter hook input priority 0; udp dport 8 counter; }; }")
	for _, target := range targets {
		seen := errorsAt(l, func() { expect(t, answer(t, l, target, 1, trace.Options{Port: 7}), icmpext.Prohibited, "b swp1>") })
		if p, _ := icmpext.ParsePacket(seen[0].Quote); p.TTL != 1 {
			t.Errorf("the quote has TTL %d", p.TTL)
		}
		for _, size := range []string{"100", "1400"} {
			l.Trace("a", "-q1", "-m1", "-w0.1", "-p8", target, size)
		}
	}
	l.Sh("b", "nft list table inet f | grep 'packets 4 '")
}

func TestLookUpsThatCouldMislead(t *testing.T) {
	t.Run("fragment", func(t *testing.T) {
		l := onePath(t, "b")
		l.Sh("b", tableByD+"ip rule add iif swp1 ipproto udp dport 7 table 9")
		if got := brief(sendIPv4(t, l, 1, 0x2000).Extensions.Router); got != "b swp1>swp2 via 10.3.0.2" {
			t.Errorf("routing sees no port in a fragment, but b said %q", got)
		}
	})
	t.Run("route by source", func(t *testing.T) {
		l := onePath(t, "b")
		nft(l, "b", rejecting)
		l.Sh("b", "ip route add fd00:2::/64 from fd00:1::/64 via fd00:4::2; ip route add default via fd00:3::2")
		expect(t, answer(t, l, targets[1], 64, trace.Options{}), icmpext.Prohibited, "b >swp3 via |fd00:4::2")
	})
	t.Run("IPsec", func(t *testing.T) {
		l := onePath(t, "b")
		l.Sh("b", "ip xfrm policy add dst 10.99.0.0/24 dir out action block")
		expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
		l.Run("b", "sh", "-c", "ip xfrm policy add dst 10.2.0.0/24 dir out mark 7 action block") // with no time to read it
		expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>")
	})
	t.Run("point to point", func(t *testing.T) {
		l := onePath(t, "b")
		l.Sh("b", "ip tuntap add ppp0 mode tun; ip link set ppp0 up; ip route replace 10.2.0.0/24 dev ppp0; ip route replace fd00:2::/64 dev ppp0")
		for _, target := range targets {
			expect(t, answer(t, l, target, 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>ppp0")
		}
	})
}

// With br_netfilter, prerouting names the bridge for a frame that is for a link on it.
func TestVirtualRouterOnABridge(t *testing.T) {
	l := onePath(t)
	l.Sh("b", `ip addr flush swp1; ip link add lan up type bridge nf_call_iptables 1; ip link set swp1 master lan
		ip link add vrrp link lan address 00:00:5e:00:01:01 up type macvlan mode bridge; ip addr add 10.1.0.2/24 dev vrrp`)
	l.Sh("a", "ip neigh replace 10.1.0.2 lladdr 00:00:5e:00:01:01 dev eth0")
	l.Serve("b", open)
	expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, "b >swp2"+viaC)
	nft(l, "b", "table ip f { chain c { type filter hook forward priority 0; reject with icmp admin-prohibited; }; }")
	expect(t, answer(t, l, targets[0], 2, trace.Options{}), icmpext.Prohibited, "b vrrp/swp1>swp2"+viaC)
}
