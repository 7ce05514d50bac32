//go:build stock

package routers_test

import (
	"bytes"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// These tests are our reading of RT-9.1, in OpenConfig's featureprofiles. docs/acceptance.md lists them.

// side is the addresses, and the ICMP types and codes, of one family.
type side struct {
	allowed, neighbour, unlisted, target, loopback string
	incoming, outgoing, nextHop                    string
	timeExceeded, portUnreachable                  string
}

var sides = []side{
	{"198.18.0.10", "198.18.0.11", "198.19.0.10", "203.0.113.10", "192.0.2.254", "192.0.2.1", "192.0.2.5", "192.0.2.6", "11/0", "3/3"},
	{"2001:db8:18::10", "2001:db8:18::11", "2001:db8:19::10", "2001:db8:203::10", "2001:db8:ffff::1", "2001:db8:1::1", "2001:db8:2::1", "2001:db8:2::2", "3/0", "1/4"},
}

func (s side) expiring() header { return header{s.allowed, s.target, 1} }
func (s side) inner() header    { return header{s.allowed, s.target, 64} }

var allowedTunnel, unlistedTunnel = header{"198.18.0.1", "198.51.100.2", 1}, header{"198.19.0.1", "198.51.100.2", 1}

// acceptanceConfig is what the test starts from, and what docs/acceptance.md shows.
const acceptanceConfig = `[[rule]]
from = ["198.18.0.0/24", "2001:db8:18::/64"]
reveal = ["incoming", "incoming-sub", "outgoing", "outgoing-sub", "next-hop"]

[wire]
outgoing_sub = "class7"
max_quote = 128

[transit]
decapsulate = ["ipv4"]
`

// acceptance is left == dut == right. Ports 1 and 2 are the bundle agg1, and ports 3 and 4 are agg2.
type acceptance struct {
	*tester
	links map[string]*net.Interface
}

// joined returns the commands that give the two links their addresses and routes on each node.
func joined(in, out string) map[string]string {
	addresses := func(device, v4, v6 string) string {
		return fmt.Sprintf("link set %s up mtu 9000\naddr add %s/30 dev %[1]s\naddr add %[3]s/126 dev %[1]s\naddr replace fe80::%[4]c/64 dev %[1]s\n", device, v4, v6, v6[len(v6)-1])
	}
	return map[string]string{
		"left": addresses(in, "192.0.2.2", "2001:db8:1::2"), "right": addresses(out, "192.0.2.6", "2001:db8:2::2"),
		"dut": addresses(in, "192.0.2.1", "2001:db8:1::1") + addresses(out, "192.0.2.5", "2001:db8:2::1") + `route add 203.0.113.0/24 via 192.0.2.6
			route add 198.51.100.0/24 via 192.0.2.6
			route add 2001:db8:203::/64 via 2001:db8:2::2
			route add 198.18.0.0/15 via 192.0.2.2
			route add 2001:db8:18::/47 via 2001:db8:1::2`,
	}
}

func startAcceptance(t *testing.T) *acceptance {
	t.Parallel()
	network := &lab.Network{Nodes: []lab.NodeSpec{{Name: "left"}, {Name: "right"}, {Name: "dut", Router: true, Loopback: []string{sides[0].loopback, sides[1].loopback}}}}
	for i, node := range []string{"left", "left", "right", "right"} {
		network.Links = append(network.Links, lab.LinkSpec{A: fmt.Sprint(node, " port", i+1), B: fmt.Sprint("dut port", i+1), NoLinkLocal: true})
	}
	l := labtest.Start(t, network)
	bundle := func(name string, first int) string {
		script := "link add " + name + " type bond miimon 100 mode " + hashed + "\n"
		for _, port := range []int{first, first + 1} {
			script += fmt.Sprintf("link set port%d down\nlink set port%[1]d master %s\n", port, name)
		}
		return script
	}
	bundles := map[string]string{"left": bundle("agg1", 1), "right": bundle("agg2", 3), "dut": bundle("agg1", 1) + bundle("agg2", 3)}
	for node, script := range joined("agg1", "agg2") {
		l.Sh(node, batch("ip", bundles[node]+script))
	}
	a := &acceptance{tester: &tester{t: t, l: l}}
	a.awaitMembers("left", 2)
	a.awaitMembers("right", 2)
	a.awaitMembers("dut", 4)
	a.listen("agg1", "agg2")
	return a
}

func (a *acceptance) awaitMembers(node string, n int) {
	a.l.Sh(node, fmt.Sprintf("until [ $(ip -d link show up | grep -c 'mii_status UP') = %d ]; do sleep 0.1; done", n))
}

// listen waits for ARP and neighbour discovery, and reads the router's interfaces.
func (a *acceptance) listen(in, out string) {
	a.l.Sh("dut", `for a in 192.0.2.2 192.0.2.6 2001:db8:1::2 2001:db8:2::2; do
		until ip neigh show $a | grep -q lladdr; do bash -c "echo >/dev/udp/$a/9" || :; done; done`)
	a.links = map[string]*net.Interface{"in": linkOf(a.l, "dut", in), "out": linkOf(a.l, "dut", out)}
	for i := range 4 {
		a.links[fmt.Sprint("port", i+1)] = linkOf(a.l, "dut", fmt.Sprint("port", i+1))
	}
	a.tester = newTester(a.t, a.l, "left", in, a.links["in"].HardwareAddr)
}

// configure starts the daemon, with pairs of old and new text replaced in its configuration.
func (a *acceptance) configure(changes ...string) {
	a.l.Serve("dut", strings.NewReplacer(changes...).Replace(acceptanceConfig))
}

// The classes and C-Types that the test expects, with every field.
var (
	incoming, incomingMember = [2]byte{2, 0x0F}, [2]byte{2, 0x4B}
	outgoing, outgoingMember = [2]byte{2, 0x8F}, [2]byte{7, 0x0B}
	nextHop                  = [2]byte{2, 0xC4}
	allRoles                 = [][2]byte{incoming, incomingMember, outgoing, outgoingMember, nextHop}
)

// expectObjects checks that a reply has exactly these objects, and returns the outgoing member that it names.
func (a *acceptance) expectObjects(r reply, s side, port string, kinds ...[2]byte) (member string) {
	a.t.Helper()
	want := map[[2]byte]string{}
	for _, kind := range kinds {
		switch ctype := kind[1]; {
		case kind[0] == 7:
			if member = "port3"; strings.Contains(r.objects[kind], "port4") {
				member = "port4"
			}
			want[kind] = interfaceFields(ctype, a.links[member], "")
		case ctype>>6 == 0:
			want[kind] = interfaceFields(ctype, a.links["in"], s.incoming)
		case ctype>>6 == 1:
			want[kind] = interfaceFields(ctype, a.links[port], "")
		case ctype>>6 == 2:
			want[kind] = interfaceFields(ctype, a.links["out"], s.outgoing)
		default:
			want[kind] = interfaceFields(ctype, nil, s.nextHop)
		}
	}
	if !maps.Equal(r.objects, want) || len(kinds) == 0 && r.objects != nil {
		a.t.Errorf("to %s: objects %x, want %x", r.to, r.objects, want)
	}
	return member
}

// expectError checks a reply's header, and that it quotes a packet: that many bytes of it, or for zero all.
func (a *acceptance) expectError(r reply, from, to, kind string, packet []byte, quoted int) {
	a.t.Helper()
	if quoted != 0 {
		packet = slices.Concat(packet, make([]byte, quoted))[:quoted]
	}
	if r.from != from || r.to != to || r.kind != kind || !bytes.Equal(r.quote, packet) {
		a.t.Errorf("got %s from %s to %s, quoting %x\nwant %s from %s to %s, quoting %x", r.kind, r.from, r.to, r.quote, kind, from, to, packet)
	}
}

// expectExpiry sends a packet, and expects Time Exceeded about it or the packet inside it.
func (a *acceptance) expectExpiry(s side, port string, packet, quoted []byte, to string, kinds ...[2]byte) (member string) {
	a.t.Helper()
	r := a.ask(port, packet)
	a.expectError(r, s.incoming, to, s.timeExceeded, quoted, 128*min(len(kinds), 1))
	return a.expectObjects(r, s, port, kinds...)
}

// expectNative sends a UDP probe from an address.
func (a *acceptance) expectNative(s side, from string, kinds ...[2]byte) {
	a.t.Helper()
	packet := header{from, s.target, 1}.udp(33434, 68)
	a.expectExpiry(s, "port1", packet, packet, from, kinds...)
}

func (a *acceptance) expectClosedPort(s side, from string, kinds ...[2]byte) {
	a.t.Helper()
	packet := header{from, s.loopback, 64}.udp(33434, 68)
	r := a.ask("port1", packet)
	a.expectError(r, s.loopback, from, s.portUnreachable, packet, 128*min(len(kinds), 1))
	a.expectObjects(r, s, "port1", kinds...)
}

// rolesInside returns the objects for a packet inside IPv4, whose next hop ICMPv6 cannot name.
func rolesInside(s side) [][2]byte {
	if s == sides[1] {
		return allRoles[:4]
	}
	return allRoles
}

// burst sends 16 flows of UDP and of Echo, by both ports, and returns the outgoing members that are named.
func (a *acceptance) burst(s side) string {
	members := map[string]bool{}
	for i := range 16 {
		port := fmt.Sprint("port", 1+i%2)
		for _, packet := range [][]byte{s.expiring().udp(33434+i, 68), s.expiring().icmp(8, 128, uint16(i+1))} {
			members[a.expectExpiry(s, port, packet, packet, s.allowed, allRoles...)] = true
		}
	}
	return strings.Join(slices.Sorted(maps.Keys(members)), " ")
}

func (a *acceptance) allRolesOverBundles() {
	expectMembers := func(want string) {
		for _, s := range sides {
			if got := a.burst(s); got != want {
				a.t.Errorf("from %s the outgoing members are %q, want %q", s.allowed, got, want)
			}
		}
	}
	a.configure()
	expectMembers("port3 port4")
	a.l.Sh("dut", "ip link set port3 down")
	a.awaitMembers("dut", 3)
	a.awaitMembers("right", 1)
	expectMembers("port4")
	a.l.Sh("dut", "ip link set port3 up")
	a.awaitMembers("dut", 4)
	a.awaitMembers("right", 2)
}

func (a *acceptance) portUnreachable() {
	a.configure()
	for _, s := range sides {
		a.expectClosedPort(s, s.allowed, incoming, incomingMember)
	}
}

func (a *acceptance) suppression() {
	a.configure("reveal", "fields = ['address', 'name']\nreveal")
	for _, s := range sides {
		a.expectNative(s, s.allowed, [2]byte{2, 0x06}, [2]byte{2, 0x42}, [2]byte{2, 0x86}, [2]byte{7, 0x02}, nextHop)
	}
	a.configure(`"outgoing-sub", `, "")
	for _, s := range sides {
		a.expectNative(s, s.allowed, incoming, incomingMember, outgoing, nextHop)
	}
}

func (a *acceptance) decapsulation() {
	a.configure()
	for i, s := range sides {
		inner := s.inner().udp(33435, 88)
		// The outer TTL decides: this packet goes on, and the next reply is to the next packet.
		lasting := header{allowedTunnel.from, allowedTunnel.to, 64}
		passed := a.l.Capture("right", "agg2", func() {
			a.send("port1", lasting.around(s.expiring().udp(33435, 68)))
			a.expectExpiry(s, fmt.Sprint("port", i+1), allowedTunnel.around(inner), inner, s.allowed, rolesInside(s)...)
		})
		lasting.ttl--
		if want := lasting.around(s.expiring().udp(33435, 68)); !slices.ContainsFunc(passed, func(frame []byte) bool { return bytes.Equal(frame[14:], want) }) {
			a.t.Errorf("%x was not forwarded: %x", want, passed)
		}
		gre := allowedTunnel.gre(inner)
		a.expectExpiry(sides[0], "port1", gre, gre, allowedTunnel.from, allRoles...)
	}
	a.configure(`["ipv4"]`, "[]")
	for _, s := range sides {
		packet := allowedTunnel.around(s.inner().udp(33435, 88))
		a.expectExpiry(sides[0], "port1", packet, packet, allowedTunnel.from, allRoles...)
	}
}

func (a *acceptance) quoteCap() {
	for limit, quotes := range map[string]map[int]int{"128": {68: 128, 512: 128}, "256": {68: 128, 190: 192, 512: 256}} {
		a.configure("max_quote = 128", "max_quote = "+limit)
		for _, s := range sides {
			for size, quoted := range quotes {
				packet := s.expiring().udp(33434, size)
				r := a.ask("port1", packet)
				a.expectError(r, s.incoming, s.allowed, s.timeExceeded, packet, quoted)
				a.expectObjects(r, s, "port1", allRoles...)
			}
			inner := s.inner().udp(33435, 300)
			r := a.ask("port1", allowedTunnel.around(inner))
			a.expectError(r, s.incoming, s.allowed, s.timeExceeded, inner, quotes[512])
			a.expectObjects(r, s, "port1", rolesInside(s)...)
		}
	}
}

func (a *acceptance) allowedSources() {
	unlisted := func(s side) []byte { return header{s.unlisted, s.target, 64}.udp(33435, 88) }
	a.configure()
	for _, s := range sides {
		a.expectNative(s, s.allowed, allRoles...)
		a.expectClosedPort(s, s.allowed, incoming, incomingMember)
		a.expectNative(s, s.unlisted)
		a.expectClosedPort(s, s.unlisted)
		inner := s.inner().udp(33435, 88)
		a.expectExpiry(s, "port1", unlistedTunnel.around(inner), inner, s.allowed, rolesInside(s)...)
		a.expectExpiry(s, "port1", allowedTunnel.around(unlisted(s)), unlisted(s), s.unlisted)
	}
	a.configure(`["ipv4"]`, "[]")
	for _, s := range sides {
		packet := allowedTunnel.around(unlisted(s))
		a.expectExpiry(sides[0], "port1", packet, packet, allowedTunnel.from, allRoles...)
		packet = unlistedTunnel.around(s.inner().udp(33435, 88))
		a.expectExpiry(sides[0], "port1", packet, packet, unlistedTunnel.from)
	}
	a.configure("0.0/24", "0.10/32", "::/64", "::10/128")
	for _, s := range sides {
		a.expectNative(s, s.allowed, allRoles...)
		a.expectNative(s, s.neighbour)
	}
	// No rule stands for the test's empty list, and a rule that reveals nothing for its "enabled = false".
	rule, _, _ := strings.Cut(acceptanceConfig, "[wire]")
	for _, changes := range [][]string{{rule, ""}, {"reveal =", "reveal = [] #"}} {
		a.configure(changes...)
		for _, s := range sides {
			a.expectNative(s, s.allowed)
		}
	}
}

func (a *acceptance) plainLinks() {
	a.configure()
	unbundle := map[string]string{"left": "link del agg1\n", "right": "link del agg2\n", "dut": "link del agg1\nlink del agg2\n"}
	for node, script := range joined("port1", "port3") {
		a.l.Sh(node, batch("ip", unbundle[node]+script))
	}
	a.listen("port1", "port3")
	for _, s := range sides {
		a.expectNative(s, s.allowed, incoming, outgoing, nextHop)
	}
}

func TestOpenConfigAcceptance(t *testing.T) {
	a := startAcceptance(t)
	for i, part := range []func(){a.allRolesOverBundles, a.portUnreachable, a.suppression, a.decapsulation, a.quoteCap, a.allowedSources, a.plainLinks} {
		t.Run(fmt.Sprint("RT-9.1.", i+1), func(t *testing.T) {
			a.t = t
			part()
		})
	}
}
