//go:build stock

package routers_test

import (
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/token"
	"github.com/whichhop/whichhop/trace"
)

// brokenCore is the provider's network, with a core that runs the daemon and refuses every packet.
func brokenCore(t *testing.T) *labtest.Lab {
	t.Helper()
	l := provider(t)
	l.Sh("u", `ip route add default dev swp1; ip -6 route add default dev swp1
		nft 'table inet f { chain c { type filter hook forward priority 0; reject with icmpx no-route; }; }'`)
	l.Serve("u", open)
	return l
}

// forTenants repeats lines for each tenant, with NAME as its name and @ as a digit of its own.
func forTenants(lines string) (all string) {
	for i, name := range tenants {
		all += strings.NewReplacer("NAME", name, "@", fmt.Sprint(i+2)).Replace(lines) + "\n"
	}
	return all
}

func batch(program, lines string) string { return program + " -batch - <<-END\n" + lines + "\nEND\n" }

// expectCoreNamed sends a probe whose TTL is too high for its arrival to be
// noted, so that only the tunnel's own headers tell the tenant.
func expectCoreNamed(t *testing.T, l *labtest.Lab, tenant, target string, o trace.Options) {
	t.Helper()
	toldOnly(t, l, tenant, func() {
		if r := answerFrom(t, l, tenant, target, 64, o); r.Reason() != icmpext.HostUnreachable || r.UnderlayNode().Name.String() != "u" {
			t.Errorf("%s toward %s: %s, underlay %+v", tenant, target, r.Reason(), r.UnderlayNode())
		}
	})
}

// The head-end's rule needs a token, which is the last thing in a quote that it reads.
func TestLongProbesThroughEveryTunnel(t *testing.T) {
	l := brokenCore(t)
	file := filepath.Join(t.TempDir(), "key")
	l.Sh("pe", labtest.Program+" keygen "+file)
	key, err := token.ReadKey(file)
	if err != nil {
		t.Fatal(err)
	}
	const over4, over6 = " remote 198.51.100.1", " remote fc00::1"
	const far4, far6 = "encap ip id @ dst 198.51.100.1 ttl 9 ", "encap ip6 id @ dst fc00::1 hoplimit 9 "
	tunnels := []struct{ device, route, families string }{
		{"vxlan id @ dstport 4789" + over4, "", "46"},
		{"vxlan id @ dstport 7" + over6, "", "46"},
		{"geneve id @" + over4, "", "46"},
		{"geneve id @ dstport 8" + over6, "", "46"},
		{"gre key @ csum seq" + over4, "", "46"},
		{"gretap key @" + over4, "", "46"},
		{"ip6gre key @ local fd01::1" + over6, "", "46"},
		{"ipip" + over4 + "@", "", "4"},
		{"sit" + over4 + "@", "", "6"},
		{"ip6tnl mode any local fd01::1" + over6 + "@", "", "46"},
		{"vxlan external dstport 4790", far4, "46"},
		{"vxlan external dstport 4791", far6, "46"},
		{"vxlan external gpe dstport 4792", far4, "46"},
		{"geneve external dstport 6082", far4 + "geneve_opts 1:1:00112233 ", "46"},
		{"gre external", far4 + "key ", "46"},
		{"dummy", "encap seg6 mode encap segs fc00::a,fc00::b,fc00::c,fc00::d,fc00::@ ", "46"},
	}
	script := "sr tunsrc set fd01::1\n" + forTenants("route add fc00::a via fd01::2 dev core vrf NAME")
	for i, c := range tunnels {
		device := fmt.Sprint("NAME", i)
		if c.device == "dummy" {
			device = "core"
		} else if c.route != "" {
			device = fmt.Sprint("shared", i)
			script += fmt.Sprintf("link add %s up arp off type %s\n", device, c.device)
		} else {
			script += forTenants(fmt.Sprintf("link add %s up arp off master NAME type %s", device, c.device))
		}
		script += forTenants(fmt.Sprintf("route add 10.4.0.%d %sdev %s vrf NAME\nroute add fd00:4::%[1]d %[2]sdev %[3]s vrf NAME", i, c.route, device))
	}
	l.Sh("pe", batch("ip", script))
	l.Serve("pe", everyone+roles+fmt.Sprintf("token_file = %q\n", file)+limits)
	for i, c := range tunnels {
		t.Run(c.device, func(t *testing.T) {
			for j, family := range c.families {
				target := fmt.Sprint(map[rune]string{'4': "10.4.0.", '6': "fd00:4::"}[family], i)
				expectCoreNamed(t, l, tenants[j], target, trace.Options{PacketLen: 1000, TokenKey: key})
			}
		})
	}
}

func TestVLANsTellTenantsApart(t *testing.T) {
	l := brokenCore(t)
	const far = "02:00:00:00:00:01"
	// The VLANs from 11 to 14 are one run in the kernel's map, and the tenants' lie inside it.
	// A bridge with no address of its own may take a new port's, and would forget the neighbours.
	l.Sh("pe", batch("ip", `link add br0 up address 02:00:00:00:00:b0 type bridge vlan_filtering 1 mcast_snooping 0
		link add single up master br0 type vxlan external vnifilter local 192.0.2.1 dstport 4789 nolearning
		`+forTenants(`link add NAME-own up master br0 type vxlan id @ dstport 7 remote 198.51.100.1
			link add NAME1 link br0 up master NAME type vlan id 1@
			link add NAME2 link br0 up master NAME type vlan id 2@
			neigh add 10.4.0.1 lladdr `+far+` dev NAME1
			neigh add 10.4.0.2 lladdr `+far+` dev NAME2
			route add 10.4.0.1 dev NAME1 vrf NAME
			route add 10.4.0.2 dev NAME2 vrf NAME
			neigh add 10.4.0.3 lladdr 02:00:00:00:00:99 dev NAME1
			route add 10.4.0.3 dev NAME1 vrf NAME`))+
		batch("bridge", "link set dev single vlan_tunnel on\nvni add dev single vni 1011-1014\nvlan add dev single vid 11-14\n"+
			forTenants(`vlan add dev br0 vid 1@ self
			vlan add dev br0 vid 2@ self
			vlan add dev NAME-own vid 2@ pvid untagged
			fdb add `+far+` dev single src_vni 101@ dst 198.51.100.1 self static
			fdb append 00:00:00:00:00:00 dev single src_vni 101@ dst 198.51.100.9 self`)))
	// Last and alone, so that the daemon has to follow a change of the map.
	l.Sh("pe", "bridge vlan add dev single vid 11-14 tunnel_info id 1011-1014")
	for _, name := range tenants {
		for _, target := range []string{"10.4.0.1", "10.4.0.2", "10.4.0.3"} {
			expectCoreNamed(t, l, name, target, trace.Options{})
		}
	}

	// A leaked route sends blue's probe with red's VNI.
	l.Sh("pe", "ip route add 10.4.0.9 via 10.4.0.1 dev red1 onlink vrf blue")
	toldOnly(t, l, "blue", func() {
		if r := answerFrom(t, l, "blue", "10.4.0.9", 2, trace.Options{}); r.UnderlayNode().Name.String() != "u" {
			t.Errorf("by a leaked route: %+v", r)
		}
	})
}

func TestUnderlayInAVRF(t *testing.T) {
	l := brokenCore(t)
	// The core joins blue's VRF. Blue's tunnel therefore has one VRF for both its sides.
	l.Sh("pe", batch("ip", `link set core master blue
		route add 198.51.100.0/24 via 192.0.2.2 vrf blue
		addr replace fd01::1/64 dev core
		addr replace fe80::1/64 dev core
		route add fc00::/16 via fd01::2 vrf blue
		link add shared up arp off type vxlan external dstport 7 dev blue
		`+forTenants(`link add NAME1 up arp off master NAME type vxlan id @ dstport 4789 remote 198.51.100.1 dev core
		link add NAME2 up master NAME type gre key @ remote 198.51.100.1 dev blue
		link add NAME3 up master NAME type ip6gre key @ local fd01::1 remote fc00::1 dev core
		route add 10.4.0.1 dev NAME1 vrf NAME
		route add 10.4.0.2 dev NAME2 vrf NAME
		route add 10.4.0.3 dev NAME3 vrf NAME
		route add 10.4.0.4 encap ip id @ dst 198.51.100.1 ttl 9 dev shared vrf NAME`)))
	for _, name := range tenants {
		for i := range 4 {
			expectCoreNamed(t, l, name, fmt.Sprint("10.4.0.", i+1), trace.Options{})
		}
	}

	// The same error counts for nothing when it comes from blue's host, on the overlay side.
	var genuine []byte
	for _, p := range packets(l.Capture("pe", "core", func() { expectCoreNamed(t, l, "red", "10.4.0.1", trace.Options{}) })) {
		if p.Protocol == 1 {
			genuine = p.Payload
		}
	}
	l.Sh("blue", "ip route add default via 10.1.0.2")
	toldOnly(t, l, "blue", func() {
		l.Do("blue", func() error {
			conn, err := net.Dial("ip4:icmp", "192.0.2.1")
			if err == nil {
				defer conn.Close()
				_, err = conn.Write(genuine)
			}
			return err
		})
		l.AwaitCounter("pe", "underlay_from_overlay_side", 1)
	})
}

// The head-end runs no daemon here: the routers beneath the tunnel answer by themselves.
func TestTraceShowsRoutersThatDecapsulate(t *testing.T) {
	l := start(t, "overlay")
	for i, node := range []string{"head", "tail"} {
		ends := [2]string{"192.0.2.1", "192.0.2.10"}
		l.Sh(node, batch("ip", fmt.Sprintf(`link del vx0
			link add tun up type gre local %s remote %s ttl inherit
			route add 10.%d.0.0/24 dev tun
			route add fd00:%[3]d::/64 dev tun`, ends[i], ends[1-i], 2-i)))
	}
	for node, back := range map[string]string{"u1": "192.0.2.1 fd01:1::1", "u2": "192.0.2.5 fd01:2::1"} {
		l.Sh(node, "set -- "+back+"; ip route add 10.1.0.0/24 via $1; ip route add fd00:1::/64 via $2")
		l.Serve(node, open+"[transit]\ndecapsulate = ['gre']")
	}
	for i, protocol := range []string{"-U", "-I"} {
		result := l.Trace("a", protocol, "-q1", "-w20", targets[i])
		if !result.Reached || len(result.Findings) != 0 || len(result.Hops) < 4 {
			t.Fatalf("%+v", result)
		}
		for j, want := range []string{"u1 swp1>swp2", "u2 swp1>swp2"} {
			if r := result.Hops[1+j].Responders; len(r) != 1 || !strings.HasPrefix(brief(r[0].Extensions.Router), want) {
				t.Errorf("toward %s, hop %d: %+v", targets[i], 2+j, r)
			}
		}
	}
}
