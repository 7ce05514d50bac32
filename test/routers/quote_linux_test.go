//go:build !stock

package routers_test

import (
	"strings"
	"testing"

	"github.com/whichhop/whichhop/trace"
)

func TestCommonToolsSeeObjectsAfterLongProbes(t *testing.T) {
	l := onePath(t, "b")
	nft(l, "b", "table inet f { chain c { type filter hook forward priority 0; udp dport 7 reject with icmpx admin-prohibited; }; }")
	for _, target := range targets {
		for _, size := range []string{"129", "400", "1400"} {
			// The daemon makes the first error, and extends the second, which is the kernel's.
			for _, probe := range []string{"-m1", "-f2 -m2 -U -p7"} {
				if out := l.Run("a", "traceroute", strings.Fields("-n -e -q1 -w20 "+probe+" "+target+" "+size)...); !strings.Contains(out.Stdout, "<") {
					t.Errorf("%s bytes, %s: %+v", size, probe, out)
				}
			}
		}
	}
}

func TestQuoteOfATunnelsPacketGoesBeforeMembers(t *testing.T) {
	l := start(t, "fan")
	l.Serve("b", everyone+"reveal = ['node', 'incoming', 'outgoing', 'next-hop', 'multipath', 'neighbor-state']\n"+limits)
	l.Sh("a", "ip link add vx0 up arp off type vxlan id 1 dstport 7 remote 10.2.0.2 ttl 1; ip route add 10.4.0.1 dev vx0")
	seen := errorsAt(l, func() {
		l.Run("a", "bash", "-c", "printf %01000d 0 >/dev/udp/10.4.0.1/9")
		answer(t, l, targets[0], 1, trace.Options{PacketLen: 1000})
	})
	const overhead = 20 + 8 + 8 + 14
	if len(seen) != 2 || len(seen[0].Quote) != overhead+128+2 || len(seen[1].Quote) != 128 || seen[0].Extensions.Multipath.IsZero() {
		t.Errorf("%+v", seen)
	}
}
