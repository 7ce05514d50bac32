package underlay_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// namedAt returns the underlay router that the head-end names for a probe, if any.
func namedAt(l *labtest.Lab, wait string, args ...string) string {
	for _, r := range l.Trace("a", append([]string{"-q1", "-f2", "-m2", "-w", wait}, args...)...).Hops[0].Responders {
		return r.UnderlayNode().Name.String()
	}
	return ""
}

func TestFarEndInTheRoute(t *testing.T) {
	inBothUnderlays(t, 0, func(t *testing.T, l *labtest.Lab, u underlay) {
		encap := "encap ip id 100 ttl 1 dst " + u.tail
		if u == over6 {
			encap = "encap ip6 id 100 hoplimit 1 dst " + u.tail
		}
		l.Sh("head", fmt.Sprintf(`ip link del vx0; ip link add vx0 up arp off type vxlan external dstport 4789
			ip route add %s %s dev vx0; ip -6 nexthop add id 1 %[2]s dev vx0; ip route add %s nhid 1`, targets[0], encap, targets[1]))
		for _, target := range targets {
			if got := namedAt(l, "20", target); got != "u1" {
				t.Errorf("to %s: %q", target, got)
			}
		}
	})
}

func TestFarEndInTheDatabase(t *testing.T) {
	const flood = "bridge fdb append 00:00:00:00:00:00 dev vx0 dst "
	l := overlay(t, over4, 0)
	// Nothing leads to 198.51.100.1, so only the packets for the tail-end leave.
	for name, script := range map[string]string{
		"a MAC among many":           "for i in $(seq 1000 3000); do echo fdb add 02:00:00:00:${i%??}:${i#??} dev vx0 dst 198.51.100.1; done | bridge -batch -; bridge fdb add 02:00:00:00:00:02 dev vx0 dst " + over4.tail,
		"the middle of a flood list": flood + "198.51.100.1;" + flood + over4.tail + ";" + flood + "198.51.100.2",
		"a group of next hops":       "ip nexthop add id 1 via " + over4.tail + " fdb; ip nexthop add id 2 group 1 fdb; bridge fdb add 02:00:00:00:00:02 dev vx0 nhid 2 self",
	} {
		l.Sh("head", `ip link del vx0; ip link add vx0 up type vxlan id 100 dstport 4789 local 192.0.2.1 ttl inherit nolearning
			ip neigh add 10.2.0.2 lladdr 02:00:00:00:00:02 dev vx0; ip route add 10.2.0.2 dev vx0;`+script)
		// The daemon follows flood lists in the background.
		for limit := time.Now().Add(30 * time.Second); namedAt(l, "1", targets[0]) != "u1"; {
			if time.Now().After(limit) {
				t.Fatalf("%s: the underlay router is not named", name)
			}
		}
		if l.Serve("head", labtest.Load(t, "overlay").Serve); namedAt(l, "20", targets[0]) != "u1" {
			t.Errorf("%s: the underlay router is not named after a restart", name)
		}
	}
}

// An error may not name a far end or a VNI that the head-end would not have sent to.
func TestErrorsAboutOtherFarEndsAreIgnored(t *testing.T) {
	for name, script := range map[string]string{
		"route":    "ip link add vx0 up arp off type vxlan external dstport 4789; ip route add 10.2.0.2 encap ip id 100 ttl 2 dst 192.0.2.10 dev vx0",
		"database": "ip link add vx0 up arp off type vxlan id 100 dstport 4789 ttl 2; ip route add 10.2.0.2 dev vx0; bridge fdb add 00:00:00:00:00:00 dev vx0 dst 192.0.2.10",
	} {
		t.Run(name, func(t *testing.T) {
			l := overlay(t, over4, 0)
			l.Sh("head", "ip link del vx0;"+script)
			quote := tunnelledProbe(l)
			for i, at := range []int{remoteByte, vniByte} {
				sendError(l, "u1", icmpext.Message{Quote: changed(quote, at)})
				l.AwaitCounter("head", "underlay_not_our_tunnel", i+1)
			}
		})
	}
}

func TestOutgoingMemberIsPassedOnInTheHeadEndsForm(t *testing.T) {
	l := overlay(t, over4, 0)
	quote := tunnelledProbe(l)
	said := icmpext.Extensions{Router: icmpext.Router{Outgoing: icmpext.Interface{Name: icmpext.NameOf("po1")}, OutgoingSub: icmpext.Interface{Name: icmpext.NameOf("et1")}}}
	const rule = "[[rule]]\nfrom = ['10.1.0.0/24']\nreveal = ['underlay']\n"
	const node, role, class7 = "000c050400010000c0000202", "000802a204657431", "0008028204706f31" + "0008070204657431"
	for config, want := range map[string]string{
		rule: node + role, rule + "[wire]\noutgoing_sub = 'class7'": node + class7,
		rule + "hide = ['et*']": node + "0008028204706f31", rule + "hide = ['po1']": node,
	} {
		l.Serve("head", config)
		got := fromHead(l, func() {
			sendError(l, "u1", icmpext.Message{Quote: quote, Extensions: said})
			l.AwaitCounter("head", "underlay_answered", 1)
		})
		if len(got) != 1 || fmt.Sprintf("%x", got[0][8+128+4+4:]) != want {
			t.Errorf("%s\ngot %x, want it to end with %s", config, got, want)
		}
	}
}
