package routers_test

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

const class7 = open + "[wire]\noutgoing_sub = 'class7'\n"

// bundled builds a -- b == c -- f. The script joins m1 and m2 into "top" on
// both routers, with $n as 1 on b and 2 on c.
func bundled(t *testing.T, script string) *labtest.Lab {
	t.Helper()
	t.Parallel()
	l := labtest.Start(t, &lab.Network{
		Nodes: []lab.NodeSpec{
			{Name: "a", Routes: []string{"10.0.0.0/8 via 10.1.0.2", "fd00::/16 via fd00:1::2"}}, {Name: "b", Router: true},
			{Name: "c", Router: true}, {Name: "f", Routes: []string{"10.0.0.0/8 via 10.2.0.1", "fd00::/16 via fd00:2::1"}},
		},
		Links: []lab.LinkSpec{
			{A: "a eth0 10.1.0.1/24 fd00:1::1/64", B: "b swp1 10.1.0.2/24 fd00:1::2/64"},
			{A: "b m1", B: "c m1", NoLinkLocal: true}, {A: "b m2", B: "c m2", NoLinkLocal: true},
			{A: "c swp2 10.2.0.1/24 fd00:2::1/64", B: "f eth0 10.2.0.2/24 fd00:2::2/64"},
		},
	})
	for i, node := range []string{"b", "c"} {
		l.Serve(node, class7) // first, so that it has to follow the change
		l.Sh(node, fmt.Sprintf(`n=%d; %s
			ip link set top up; ip addr add 10.3.0.$n/24 dev top; ip addr add fd00:3::$n/64 dev top; ip addr add fe80::$n/64 dev top
			ip route add default via 10.3.0.$((3-n)); ip route add default via fd00:3::$((3-n))`, i+1, script))
	}
	for _, node := range []string{"b", "c"} {
		l.Sh(node, "until ip -o link show top | grep -q 'state UP'; do sleep 0.01; done")
	}
	return l
}

// checkMembers compares what b and c say of 50 flows with captures on b's members.
func checkMembers(t *testing.T, l *labtest.Lab, target string) (flows map[string]int) {
	t.Helper()
	answer(t, l, target, 3, trace.Options{}) // resolves the neighbours
	var atB, atC [50]trace.Responder
	captures := map[string][][]byte{}
	captures["m1"] = l.Capture("b", "m1", func() {
		captures["m2"] = l.Capture("b", "m2", func() {
			for i := range atB {
				o := trace.Options{SourcePort: uint16(20000 + i)}
				atB[i], atC[i] = answer(t, l, target, 1, o), answer(t, l, target, 2, o)
			}
		})
	})
	flows = map[string]int{}
	var seen []int
	for member, frames := range captures {
		for _, p := range packets(frames) {
			if p.Protocol != 17 {
				continue
			}
			i := int(binary.BigEndian.Uint16(p.Payload)) - 20000
			seen = append(seen, i)
			flows[member]++
			expect(t, atB[i], icmpext.TimeExceeded, "b swp1>top/"+member+viaC)
			expect(t, atC[i], icmpext.TimeExceeded, "c top/"+member+">swp2 via 10.2.0.2|fd00:2::2")
		}
	}
	if slices.Sort(seen); len(seen) != len(atB) || len(slices.Compact(seen)) != len(atB) {
		t.Errorf("each flow should cross once, but these did: %v", seen)
	}
	return flows
}

// bridged isolates its ports from each other, so that two cables make no loop.
const bridged = "ip link add top type bridge mcast_snooping 0; " +
	"for m in m1 m2; do ip link set $m master top; bridge link set dev $m isolated on; done"

func TestBridgePorts(t *testing.T) {
	l := bundled(t, bridged)
	for _, swap := range []struct{ on, off string }{{"m1", "m2"}, {"m2", "m1"}} {
		l.Sh("b", "ip link set "+swap.off+" down; ip link set "+swap.on+" up")
		for _, node := range []string{"b", "c"} {
			l.Sh(node, "until bridge link show dev "+swap.on+" | grep -q forwarding && bridge link show dev "+swap.off+" | grep -q disabled; do sleep 0.01; done")
		}
		for _, target := range targets {
			if flows := checkMembers(t, l, target); flows[swap.on] != 50 {
				t.Errorf("%s: %v", target, flows)
			}
		}
	}
}

func TestUnknownMemberIsLeftOut(t *testing.T) {
	l := bundled(t, bridged)
	for _, target := range targets { // the neighbour is not resolved yet
		expect(t, answer(t, l, target, 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>top"+viaC)
	}
	// A MAC that the bridge has not learnt is flooded to both ports.
	l.Sh("b", "ip neigh replace 10.3.0.2 lladdr 02:00:00:00:00:99 dev top")
	leaked := l.Capture("c", "m1", func() {
		expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>top"+viaC)
	})
	expectNoUDP(t, leaked)
}

func TestRehearsalStaysInWhenItsMarkIsChanged(t *testing.T) {
	l := bundled(t, bridged)
	l.Sh("b", "ip link set m2 down")
	answer(t, l, targets[1], 3, trace.Options{})
	nft(l, "b", "table netdev m { chain c { type filter hook egress device top priority 0; meta mark set 7; }; }")
	leaked := l.Capture("c", "m1", func() {
		expect(t, answer(t, l, targets[1], 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>top/m1"+viaC)
	})
	expectNoUDP(t, leaked)
}

func expectNoUDP(t *testing.T, frames [][]byte) {
	t.Helper()
	if slices.ContainsFunc(packets(frames), func(p icmpext.Packet) bool { return p.Protocol == 17 }) {
		t.Error("a probe or its rehearsal left the router")
	}
}

func TestBothOutgoingRoles(t *testing.T) {
	l := bundled(t, bridged)
	l.Sh("b", "ip link set m2 down")
	answer(t, l, targets[0], 3, trace.Options{})
	for config, want := range map[string]string{
		open:                                   "b swp1>/m1" + viaC,
		class7:                                 "b swp1>top/m1" + viaC,
		everyone + "reveal = ['outgoing']":     " >top",
		everyone + "reveal = ['outgoing-sub']": " >/m1",
	} {
		l.Serve("b", config)
		expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, want)
	}
	// C-Types 0x0F, 0x4B, 0x8F and 0xC4: an RFC 5837 reader knows each role.
	frames := l.Capture("a", "eth0", func() { l.Serve("b", ""); answer(t, l, targets[0], 2, trace.Options{}) })
	judge(t, l, frames, "5,2,2,2,2 2,15,75,143,196", "icmp.ext.class", "icmp.ext.ctype")
	expect(t, answer(t, l, "10.3.0.2", 2, trace.Options{}), icmpext.PortUnreachable, "c top/m1>")
}
