//go:build stock

package routers_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

// expectUnderlay checks that a probe gets one reply, which names an underlay router.
func expectUnderlay(t *testing.T, l *labtest.Lab, target string, ttl int, reason icmpext.Reason, want string) {
	t.Helper()
	var r trace.Responder
	seen := errorsAt(l, func() {
		r = answer(t, l, target, ttl, trace.Options{})
		answer(t, l, target, 1, trace.Options{}) // a second reply would come before this one's
	})
	got, _, _ := strings.Cut(brief(r.Extensions.Underlay), " via")
	if r.Reason() != reason || got != want || len(seen) != 2 {
		t.Errorf("toward %s: %s, underlay %q, %d errors for 2 probes; want %s, %q", target, r.Reason(), got, len(seen), reason, want)
	}
}

func TestTunnels(t *testing.T) {
	l := start(t, "overlay", "head", "u1")
	l.Serve("tail", open+"[underlay]\npropagate_ttl = true")
	l.Sh("head", "ip link del vx0")
	l.Sh("tail", "ip link del vx0")
	over4, over6 := [2]string{"192.0.2.1", "192.0.2.10"}, [2]string{"fd01:1::1", "fd01:3::2"}
	for _, c := range []struct {
		kind    string
		ends    [2]string
		targets []string
	}{
		{"gre local $l", over4, targets},
		{"gre local $l key 7 csum", over4, targets},
		{"gretap local $l key 7", over4, targets},
		{"ip6gre local $l", over6, targets},
		{"ipip local $l", over4, targets[:1]},
		{"sit local $l", over4, targets[1:]},
		{"ip6tnl local $l mode any", over6, targets},
		{"geneve id 7", over4, targets},
		{"geneve id 7", over6, targets},
	} {
		t.Run(strings.Replace(c.kind, " local $l", "", 1)+" from "+c.ends[0], func(t *testing.T) {
			for i, node := range []string{"head", "tail"} {
				l.Sh(node, fmt.Sprintf(`l=%s; ip -batch - <<-END
					link add tun up type %s remote %s ttl inherit
					addr add 10.9.0.%d/24 dev tun
					addr add fd00:9::%[4]d/64 dev tun
					addr add fe80::%[4]d/64 dev tun
					route add 10.%d.0.0/24 via 10.9.0.%d
					route add fd00:%[5]d::/64 via fd00:9::%[6]d
					END`, c.ends[i], c.kind, c.ends[1-i], i+1, 2-i, 2-i))
				defer l.Sh(node, "ip link del tun")
			}
			for _, target := range c.targets {
				expect(t, answer(t, l, target, 64, trace.Options{}), icmpext.PortUnreachable, plain)
				expectUnderlay(t, l, target, 2, icmpext.TimeExceeded, "u1 swp1>swp2")
				if r := answer(t, l, target, 4, trace.Options{}); r.Extensions.Node.Name.String() != "tail" {
					t.Errorf("hop 4 toward %s is not the tail-end: %+v", target, r)
				}
				nft(l, "u1", "table inet f { chain c { type filter hook forward priority 0; iifname swp1 reject with icmpx no-route; }; }")
				expectUnderlay(t, l, target, 8, icmpext.HostUnreachable, "u1 swp1>swp2")
				l.Sh("u1", "nft delete table inet f")
			}
		})
	}
}

// srv6 makes the overlay network an SRv6 core, in which u1 is a segment's end.
func srv6(t *testing.T, mode string) *labtest.Lab {
	t.Helper()
	l := start(t, "overlay", "head", "u1", "u2")
	enable := "for i in all swp1 swp2; do echo 1 >/proc/sys/net/ipv6/conf/$i/seg6_enabled; done\n"
	l.Sh("head", enable+`ip link del vx0; ip route add fc00::/16 via fd01:1::2
		ip route add 10.2.0.0/24 encap seg6 mode `+mode+` segs fc00:1::1,fc00:3::4 dev swp2
		ip route add fd00:2::/64 encap seg6 mode `+mode+` segs fc00:1::1,fc00:3::6 dev swp2
		ip route add fc00:9::4 encap seg6local action End.DX4 nh4 10.1.0.1 dev swp1`)
	l.Sh("u1", enable+"ip route add fc00:1::1 encap seg6local action End dev swp1; ip route add fc00:3::/32 via fd01:2::2; ip route add fc00:9::/32 via fd01:1::1")
	l.Sh("u2", "ip route add fc00:3::/32 via fd01:3::2; ip route add fc00:9::/32 via fd01:2::1")
	l.Sh("tail", enable+`ip link del vx0; ip route add fc00:9::/32 via fd01:3::1
		ip route add fc00:3::4 encap seg6local action End.DX4 nh4 0.0.0.0 dev swp2
		ip route add fc00:3::6 encap seg6local action End.DX6 nh6 fd00:3::2 dev swp2
		ip route add 10.1.0.0/24 encap seg6 mode encap segs fc00:9::4 dev swp1`)
	return l
}

func TestSRv6(t *testing.T) {
	for _, mode := range []string{"encap", "encap.red"} {
		t.Run(mode, func(t *testing.T) {
			l := srv6(t, mode)
			if out := l.Run("a", labtest.Program, "trace", "-n", "-q1", "-m8", targets[0]); out.Status != 0 {
				t.Fatalf("the healthy core does not carry IPv4:\n%s", out.Stdout)
			}
			for _, target := range targets {
				var seen []icmpext.Message
				core := l.Capture("u1", "swp1", func() {
					seen = errorsAt(l, func() { expect(t, answer(t, l, target, 1, trace.Options{}), icmpext.TimeExceeded, "head swp1>swp2") })
				})
				if p, _ := icmpext.ParsePacket(seen[0].Quote); p.Destination.String() != target || p.TTL != 1 || p.Source.Is4() && icmpext.Checksum(seen[0].Quote[:20]) != 0 {
					t.Errorf("the quote is not the packet as it was sent: %x", seen[0].Quote)
				}
				if slices.ContainsFunc(packets(core), func(p icmpext.Packet) bool { return p.Protocol == 4 || p.Protocol == 41 }) {
					t.Errorf("an expired probe toward %s went into the core", target)
				}
			}
			expectUnderlay(t, l, targets[1], 3, icmpext.TimeExceeded, "u2 swp1>swp2")

			l.Sh("u2", "ip route del fc00:3::/32")
			result := l.Trace("a", "-q1", "-N1", targets[0])
			if len(result.Findings) != 1 || result.Findings[0].Kind != "underlay-failure" || !strings.Contains(result.Findings[0].Message, "u2") {
				t.Errorf("%+v", result)
			}
			expectUnderlay(t, l, targets[1], 8, icmpext.HostUnreachable, "u2 swp1>")
		})
	}
}
