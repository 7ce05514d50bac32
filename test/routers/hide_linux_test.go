//go:build !stock

package routers_test

import (
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

func TestHiddenInterfacesAreInNoRole(t *testing.T) {
	l := bundled(t, "ip link add top type bridge mcast_snooping 0; ip link set m1 master top; ip link property add dev top altname mgmt0")
	for _, target := range targets {
		answer(t, l, target, 3, trace.Options{}) // resolves the neighbours
	}
	for hide, want := range map[string]string{
		"[]":       "b swp1>top/m1" + viaC,
		"['swp*']": "b >top/m1" + viaC,
		"['m1']":   "b swp1>top" + viaC,
		"['top']":  "b swp1>",
		"['mgm*']": "b swp1>",
	} {
		l.Serve("b", everyone+roles+"hide = "+hide+"\n[wire]\noutgoing_sub = 'class7'")
		for _, target := range targets {
			expect(t, answer(t, l, target, 1, trace.Options{}), icmpext.TimeExceeded, want)
		}
	}
	// Without its arrival, a packet is shown no more than any rule that might be its own.
	l.Serve("b", everyone+"interfaces = ['m*']\n"+roles+"hide = ['top']\n"+open)
	nft(l, "b", "table inet f { chain c { type filter hook forward priority 0; udp dport 7 reject with icmpx admin-prohibited; }; }")
	expect(t, answer(t, l, targets[0], 64, trace.Options{Port: 7}), icmpext.Prohibited, "b >")
}

func TestHiddenPathIsCountedAndNotNamed(t *testing.T) {
	l := start(t, "diamond", "c", "d", "e")
	l.Serve("b", everyone+"reveal = ['outgoing', 'next-hop', 'multipath', 'neighbor-state']\nhide = ['swp3']\n"+limits)
	for _, target := range targets {
		list := answer(t, l, target, 1, trace.Options{}).Extensions.Multipath
		if list.Total != 2 || len(list.Members) != 2 || list.Members[0].Name.String() != "swp2" || list.Members[1] != (icmpext.Member{Sequence: 2}) {
			t.Errorf("toward %s: %+v", target, list)
		}
		var second []string
		for _, node := range l.Trace("a", "--multipath", target).Graph.Nodes {
			if node.TTL == 2 {
				second = append(second, node.Name)
			}
		}
		if got := strings.Join(second, ""); got != "cd" && got != "dc" {
			t.Errorf("toward %s the tracer found %q after b", target, second)
		}
	}
}
