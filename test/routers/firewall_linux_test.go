package routers_test

import (
	"net/netip"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

// strict drops all that it does not name, in every direction.
func strict(output string) string {
	const base = "policy drop; ct state invalid drop; ct state established,related accept; "
	const discovery = "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept; "
	return `table inet f {
		chain i { type filter hook input priority 0; ` + base + discovery + `}
		chain f { type filter hook forward priority 0; ` + base + `udp dport 7 accept; reject with icmpx admin-prohibited; }
		chain o { type filter hook output priority 0; ` + base + discovery + output + `}
	}`
}

func TestDefaultDropFirewall(t *testing.T) {
	l := onePath(t)
	nft(l, "b", strict(""))
	l.Serve("b", open)
	for _, target := range targets {
		seen := errorsAt(l, func() {
			expect(t, answer(t, l, target, 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
			expect(t, answer(t, l, target, 2, trace.Options{}), icmpext.Prohibited, "b swp1>swp2"+viaC)
			expect(t, answer(t, l, target, 1, trace.Options{Port: 7}), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
		})
		if len(seen) != 3 {
			t.Errorf("3 probes got %d errors", len(seen))
		}
		expect(t, answer(t, l, target, 4, trace.Options{Port: 7}), icmpext.PortUnreachable, plain)
	}
}

func TestFirewallThatAcceptsTimeExceededKeepsExactPaths(t *testing.T) {
	l := start(t, "diamond")
	nft(l, "b", strict("icmp type time-exceeded accept; icmpv6 type time-exceeded accept; "))
	l.Serve("b", open)
	answer(t, l, targets[1], 1, trace.Options{}) // the trial
	if r := answer(t, l, targets[1], 1, trace.Options{}); r.Extensions.NextHop.IsZero() {
		t.Errorf("no next hop on an equal-cost route: %s", brief(r.Extensions.Router))
	}
}

func TestFirewallThatComesLater(t *testing.T) {
	l := onePath(t, "b")
	nft(l, "b", strict(""))
	expect(t, answer(t, l, targets[0], 2, trace.Options{}), icmpext.Prohibited, "b swp1>swp2"+viaC)
	expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
}

func TestErrorsThatTheFirewallForbidsStayForbidden(t *testing.T) {
	l := onePath(t)
	nft(l, "b", rejecting+"\ntable ip o { chain c { type filter hook output priority 0; ct state related drop; }; }")
	l.Serve("b", open)
	seen := errorsAt(l, func() {
		l.Trace("a", "-q1", "-m2", "-w0.1", targets[0])
		answer(t, l, targets[1], 2, trace.Options{}) // the daemon has dealt with those by now
	})
	if len(seen) != 1 || seen[0].Family != icmpext.IPv6 {
		t.Errorf("%+v", seen)
	}
}

func TestDestinationNAT(t *testing.T) {
	l := onePath(t, "b", "c")
	nft(l, "b", `table inet n {
		chain c {
			type nat hook prerouting priority dstnat;
			udp dport 7 ip daddr 10.2.0.2 dnat ip to 10.2.0.2:8; udp dport 7 ip6 daddr fd00:2::2 dnat ip6 to [fd00:2::2]:8
			ip daddr 10.4.0.2 dnat ip to 10.2.0.2; ip6 daddr fd00:4::2 dnat ip6 to fd00:2::2
		}
	}`)
	for _, sent := range []string{"10.2.0.2:7", "[fd00:2::2]:7", "10.4.0.2:9", "[fd00:4::2]:9"} {
		to := netip.MustParseAddrPort(sent)
		for _, target := range targets { // what NAT will make of the probe
			answer(t, l, target, 1, trace.Options{Port: 9})
		}
		seen := errorsAt(l, func() {
			// The route of the address that was sent to is not the packet's.
			expect(t, answer(t, l, to.Addr().String(), 1, trace.Options{Port: to.Port()}), icmpext.TimeExceeded, "b swp1>")
			expect(t, answer(t, l, to.Addr().String(), 2, trace.Options{Port: to.Port()}), icmpext.TimeExceeded, "c swp1>swp2 via 10.5.0.2|fd00:5::2")
		})
		if len(seen) != 2 || destinationOf(seen[0]) != to || destinationOf(seen[1]) != to {
			t.Errorf("sent to %s, got %+v", to, seen)
		}
	}
}

func TestSourceNAT(t *testing.T) {
	l := onePath(t, "b", "c")
	nft(l, "b", `table inet n { chain c { type nat hook postrouting priority srcnat; oifname swp2 masquerade random; }; }`)
	for _, target := range targets {
		o := trace.Options{SourcePort: 20000}
		for range 2 { // the second time, the flow is tracked
			expect(t, answer(t, l, target, 1, o), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
			r := answer(t, l, target, 2, o)
			expect(t, r, icmpext.TimeExceeded, "c swp1>swp2 via 10.5.0.2|fd00:5::2")
			if r.Extensions.Incoming.Address != r.Address {
				t.Errorf("the NAT changed %+v", r.Extensions.Incoming)
			}
		}
	}
}

func TestOtherSoftwaresMarks(t *testing.T) {
	l := onePath(t, "b")
	nft(l, "b", `table inet m {
		chain before { type filter hook prerouting priority mangle; udp dport 7 meta mark set 0xffffffff; udp dport 8 meta mark set 0x00100007; }
		chain after { type filter hook postrouting priority 0; udp dport 7 meta mark != 0xffffffff drop; udp dport 8 meta mark != 0x00100007 drop; }
	}`)
	for _, target := range targets {
		for _, port := range []uint16{7, 8} {
			expect(t, answer(t, l, target, 1, trace.Options{Port: port}), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
			expect(t, answer(t, l, target, 2, trace.Options{Port: port}), icmpext.TimeExceeded, plain)
			expect(t, answer(t, l, target, 4, trace.Options{Port: port}), icmpext.PortUnreachable, plain)
		}
	}
}
