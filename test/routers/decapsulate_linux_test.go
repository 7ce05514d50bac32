//go:build !stock

package routers_test

import (
	"bytes"
	"testing"
)

// transitModes has the settings that give each mode: with a chip, the kernel makes every error.
var transitModes = map[string]string{"exact": "", "careful": "[intercept]\nforwarding = 'hardware'\n"}

func TestWhoIsAnsweredAboutATunnelsPacket(t *testing.T) {
	// The outer sources are in no rule.
	outer4, outer6 := header{"10.1.0.7", "10.2.0.2", 1}, header{"fd00:1::7", "fd00:2::2", 1}
	inner4, inner6 := header{"10.1.0.1", "10.8.0.1", 9}, header{"fd00:1::1", "fd00:8::1", 9}
	probe4, probe6, long := inner4.udp(7, 60), inner6.udp(7, 60), inner4.udp(7, 1200)
	from := func(source string) []byte { return outer4.around(header{source, "10.8.0.1", 9}.udp(7, 60)) }
	nested := inner4.around(inner6.udp(7, 60))
	laterFragment := bytes.Clone(probe4)
	laterFragment[7] = 1
	for mode, setting := range transitModes {
		t.Run(mode, func(t *testing.T) {
			l := onePath(t)
			l.Sh("a", "ip addr add 10.1.0.7/24 dev eth0; ip addr add fd00:1::7/64 dev eth0")
			l.Sh("b", "ip route add 240.0.0.0/4 via 10.1.0.1; ip route add 224.0.0.0/4 via 10.1.0.1; ip route add unreachable 10.66.0.0/16")
			a := newTester(t, l, "a", "eth0", linkOf(l, "b", "swp1").HardwareAddr)
			serve := func(headers string) {
				l.Serve("b", "[[rule]]\nfrom = ['10.1.0.1', 'fd00:1::1']\n"+roles+setting+"[transit]\ndecapsulate = "+headers)
			}
			expectInner := func(name string, packet, inner []byte, to header) {
				r := a.ask("eth0", packet)
				address := map[bool]string{false: "10.1.0.2", true: "fd00:1::2"}[to.is6()]
				if r.to != to.from || len(r.quote) != 128 && name != "nested" || !bytes.HasPrefix(r.quote, inner[:min(len(inner), 128)]) ||
					r.objects[[2]byte{2, 0x0F}] != interfaceFields(0x0F, linkOf(l, "b", "swp1"), address) {
					t.Errorf("%s: %+v", name, r)
				}
			}
			expectOuter := func(name string, packet []byte, to header) {
				if r := a.ask("eth0", packet); r.to != to.from || r.objects != nil || !bytes.Equal(r.quote, packet) {
					t.Errorf("%s: %+v", name, r)
				}
			}

			serve("['ipv4', 'ipv6', 'gre']")
			for _, outer := range []header{outer4, outer6} {
				expectInner("IPv4 inside", outer.around(probe4), probe4, inner4)
				expectInner("IPv6 inside", outer.around(probe6), probe6, inner6)
				expectInner("IPv4 in GRE", outer.gre(probe4), probe4, inner4)
				expectInner("IPv6 in GRE", outer.gre(probe6), probe6, inner6)
				expectInner("a long packet", outer.around(long), long, inner4)
				expectInner("nested", outer.around(nested), nested, inner4)
			}
			for name, packet := range map[string][]byte{
				"an ICMP error": outer4.around(inner4.icmp(3, 1, 0)), "an ICMPv6 error": outer4.around(inner6.icmp(3, 1, 0)),
				"a later fragment": outer4.around(laterFragment), "half a header": outer4.around(probe6[:30]),
				"from multicast": from("224.0.0.9"), "from broadcast": from("10.1.0.255"), "from a reserved address": from("240.0.0.1"),
				"from loopback": from("127.0.0.1"), "from the router": from("10.1.0.2"), "from where no route leads": from("10.66.0.1"),
				"to multicast": outer4.around(header{inner4.from, "239.0.0.1", 9}.udp(7, 60)),
			} {
				expectOuter(name, packet, outer4)
			}

			serve("['ipv6']")
			expectOuter("IPv4, which is off", outer4.around(probe4), outer4)
			expectOuter("GRE, which is off", outer6.gre(probe4), outer6)

			l.Serve("b", setting+"[transit]\ndecapsulate = ['gre']")
			if r := a.ask("eth0", outer4.gre(probe6)); r.to != inner6.from || r.objects != nil || !bytes.Equal(r.quote, probe6) {
				t.Errorf("with no rule: %+v", r)
			}
			l.AwaitCounter("b", "decapsulated_answered", 1)
		})
	}
}
