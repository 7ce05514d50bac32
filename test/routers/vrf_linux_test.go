//go:build stock

package routers_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

var tenants = []string{"red", "blue"}

// provider builds pe, whose two tenants have the same addresses. Each has a
// host on NAME-in, a router on NAME-out, and a loopback address. u is the core.
func provider(t *testing.T) *labtest.Lab {
	t.Helper()
	t.Parallel()
	network := &lab.Network{
		Nodes: []lab.NodeSpec{{Name: "pe", Router: true}, {Name: "u", Router: true}},
		Links: []lab.LinkSpec{{A: "pe core 192.0.2.1/30 fd01::1/64", B: "u swp1 192.0.2.2/30 fd01::2/64"}},
	}
	script := "ip route add default via 192.0.2.2; ip route add default via fd01::2\n"
	for i, name := range tenants {
		network.Nodes = append(network.Nodes,
			lab.NodeSpec{Name: name, Routes: []string{"10.0.0.0/8 via 10.1.0.2", "fd00::/16 via fd00:1::2"}},
			lab.NodeSpec{Name: name + "-far", Router: true, Routes: []string{"10.1.0.0/24 via 10.3.0.1", "fd00:1::/64 via fd00:3::1"}})
		network.Links = append(network.Links,
			lab.LinkSpec{A: name + " eth0 10.1.0.1/24 fd00:1::1/64", B: "pe " + name + "-in"},
			lab.LinkSpec{A: fmt.Sprintf("%s-far eth0 10.3.0.%d/24 fd00:3::%[2]d/64", name, i+2), B: "pe " + name + "-out"})
		script += strings.NewReplacer("NAME", name, "N", fmt.Sprint(i+2)).Replace(`ip -batch - <<-EOF
			link add NAME up type vrf table N
			link set NAME-in master NAME
			link set NAME-out master NAME
			addr add 10.255.0.N dev NAME
			addr add 10.1.0.2/24 dev NAME-in
			addr add fd00:1::2/64 dev NAME-in
			addr add fe80::1/64 dev NAME-in
			addr add 10.3.0.1/24 dev NAME-out
			addr add fd00:3::1/64 dev NAME-out
			addr add fe80::1/64 dev NAME-out
			route add 10.2.0.0/24 via 10.3.0.N vrf NAME
			route add fd00:2::/64 via fd00:3::N vrf NAME
			route add prohibit 10.8.0.0/16 vrf NAME
			route add prohibit fd00:8::/64 vrf NAME
			EOF
			`)
	}
	l := labtest.Start(t, network)
	l.Sh("pe", script)
	l.Serve("pe", open)
	return l
}

func TestVRFKeepsRoutesAndReplies(t *testing.T) {
	l := provider(t)
	nft(l, "pe", `table inet f { chain c { type filter hook forward priority 0; udp dport 7 reject with icmpx admin-prohibited; }; }`)
	for i, name := range tenants {
		in := "pe " + name + "-in>"
		out := fmt.Sprintf("%s%s-out via 10.3.0.%d|fd00:3::%[3]d", in, name, i+2)
		strays := l.Capture(tenants[1-i], "eth0", func() {
			for _, c := range []struct {
				targets []string
				ttl     int
				port    uint16
				reason  icmpext.Reason
				want    string
			}{
				{targets, 1, 0, icmpext.TimeExceeded, out},
				{targets, 2, 7, icmpext.Prohibited, out},
				{[]string{"10.8.0.1", "fd00:8::1"}, 1, 0, icmpext.Prohibited, in},
				{[]string{"10.1.0.2", "fd00:1::2", "10.3.0.1", "fd00:3::1"}, 1, 0, icmpext.PortUnreachable, in},
			} {
				for _, target := range c.targets {
					r := answerFrom(t, l, name, target, c.ttl, trace.Options{Port: c.port})
					expect(t, r, c.reason, c.want)
					if got := r.Extensions.Node.Address.String(); got != fmt.Sprint("10.255.0.", i+2) {
						t.Errorf("%s was given the node address %s", name, got)
					}
				}
			}
		})
		for _, p := range packets(strays) {
			if p.Protocol == 1 || p.Protocol == 58 && p.Payload[0] < 128 {
				t.Errorf("an error for %s reached the other tenant", name)
			}
		}
	}
}

func TestVRFInThePolicy(t *testing.T) {
	l := provider(t)
	for _, selector := range []string{"vrfs = ['blue']\n", "interfaces = ['blue-*']\n"} {
		l.Serve("pe", everyone+selector+"reveal = ['node']\n"+everyone+"vrfs = ['default']\n"+roles)
		for name, want := range map[string]string{"red": plain, "blue": "pe >"} {
			for _, target := range targets {
				expect(t, answerFrom(t, l, name, target, 1, trace.Options{}), icmpext.TimeExceeded, want)
			}
			expect(t, answerFrom(t, l, name, "fd00:8::1", 1, trace.Options{}), icmpext.Prohibited, want)
		}
	}
}

func TestVRFAndProbe(t *testing.T) {
	l := provider(t)
	l.Serve("pe", `[probe]
		enabled = true
		interfaces = ['red-in']
		neighbor_from = ['0.0.0.0/0', '::/0']
		by_name = ['0.0.0.0/0', '::/0']
		by_address = ['0.0.0.0/0', '::/0']`)
	for _, name := range tenants { // each tenant's neighbour becomes known
		answerFrom(t, l, name, targets[0], 2, trace.Options{})
	}
	for _, c := range []struct{ host, arguments, want string }{
		{"red", "10.1.0.2 --name red-out", `"code":0,"active":true`},
		{"red", "fd00:1::2 --address 10.3.0.1", `"code":0,"active":true`},
		{"red", "10.1.0.2 --name blue-out", `"code":2`},
		{"red", "fd00:1::2 --name core", `"code":2`},
		{"red", "10.1.0.2 --neighbor --address 10.3.0.2", `"code":0`},
		{"red", "10.1.0.2 --neighbor --address 10.3.0.3", `"code":3`},
		{"blue", "10.1.0.2 --name blue-out", `"replied":false`},
	} {
		out := l.Run(c.host, labtest.Program, strings.Fields("probe -c1 -i2 --format json "+c.arguments)...)
		if !strings.Contains(out.Stdout, c.want) {
			t.Errorf("%s asked %s: %+v", c.host, c.arguments, out)
		}
	}
}

func TestVRFAtTheHeadEnd(t *testing.T) {
	for kind, script := range map[string]string{
		"VXLAN": `ip link add NAME-vx master NAME up type vxlan id N dstport 4789 local 192.0.2.1 remote 198.51.100.1
			ip neigh add 10.9.0.2 lladdr 02:00:00:00:00:01 dev NAME-vx; ip route add 10.4.0.0/24 via 10.9.0.2 dev NAME-vx onlink vrf NAME`,
		"SRv6": "ip route add 10.4.0.0/24 encap seg6 mode encap segs fc00::N dev core vrf NAME; ip route add fc00::N via fd01::2 dev core vrf NAME",
	} {
		t.Run(kind, func(t *testing.T) {
			l := provider(t)
			// A reject, because the kernel sends only the first few "no route" errors.
			l.Sh("u", "ip route add default dev swp1; ip -6 route add default dev swp1")
			nft(l, "u", "table inet f { chain c { type filter hook forward priority 0; reject with icmpx no-route; }; }")
			l.Serve("u", open)
			l.Sh("pe", "ip sr tunsrc set fd01::1")
			for i, name := range tenants {
				l.Sh("pe", strings.NewReplacer("NAME", name, "N", fmt.Sprint(i+2)).Replace(script))
			}
			l.Serve("pe", everyone+"interfaces = ['red-in']\nreveal = ['underlay']\nfields = ['address']\n"+everyone+"vrfs = ['blue']\n"+roles)
			for _, c := range []struct {
				name string
				ttl  int
				want string
			}{{"red", 2, ""}, {"blue", 2, "u"}, {"blue", 64, "u"}} {
				r := answerFrom(t, l, c.name, "10.4.0.1", c.ttl, trace.Options{})
				if node := r.Extensions.Underlay.Node; r.Reason() != icmpext.HostUnreachable || node.Name.String() != c.want || !node.Address.IsValid() {
					t.Errorf("%s: %s, underlay %+v", c.name, r.Reason(), node)
				}
			}
		})
	}
}
