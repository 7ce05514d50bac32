package serve_test

import (
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func signal(t *testing.T, d *lab.Daemon, s syscall.Signal, await string) {
	t.Helper()
	if err := d.Signal(s); err != nil {
		t.Fatal(err)
	}
	if err := d.Await(await); err != nil {
		t.Fatal(err)
	}
}

func expectExtended(t *testing.T, l *labtest.Lab, want bool, when string) {
	t.Helper()
	for _, target := range targets {
		if got := first(t, l, target); got.IsZero() == want {
			t.Errorf("%s, toward %s: %s", when, target, text(t, got))
		}
	}
}

func TestKill(t *testing.T) {
	l := diamond(t)
	expectExtended(t, l, true, "before")
	l.Node("b").StopDaemon()
	expectExtended(t, l, false, "after kill -9")
	if rules := l.Sh("b", "nft list ruleset"); rules != "" {
		t.Errorf("left behind: %s", rules)
	}
}

func TestStall(t *testing.T) {
	l := diamond(t)
	d := l.Node("b").Daemon()
	signal(t, d, syscall.SIGSTOP, "")
	time.Sleep(3 * time.Second) // the promise under test
	expectExtended(t, l, false, "stopped")
	signal(t, d, syscall.SIGCONT, "")
	awaitHeartbeat(l)
	expectExtended(t, l, true, "continued")
}

func TestFlushReloadAndSecondDaemon(t *testing.T) {
	l := diamond(t)
	if out := l.Run("b", "nft", "list", "ruleset"); out.Stderr != "" {
		t.Errorf("nft cannot print our rules: %s", out.Stderr)
	}
	l.Sh("b", "nft flush ruleset")
	expectExtended(t, l, true, "after a flush")

	out := l.Run("b", labtest.Program, "serve", "--config", "/dev/null")
	if out.Status != 2 || !strings.Contains(out.Stderr, "another whichhop serve") {
		t.Errorf("a second daemon: %+v", out)
	}
	d := l.Node("b").Daemon()
	for _, c := range []struct {
		config, logs string
		extended     bool
	}{{"nonsense = 1", "reload failed", true}, {"", "reloaded", false}} {
		if err := d.Configure(c.config); err != nil {
			t.Fatal(err)
		}
		signal(t, d, syscall.SIGHUP, c.logs)
		expectExtended(t, l, c.extended, c.logs)
	}
}

func TestOverTheLimitTheKernelAnswers(t *testing.T) {
	l := diamond(t)
	l.Serve("b", everyone+everything+"[limits]\nper_source_per_second = 2\n")
	l.Sh("a", "ip addr add 10.1.0.9/24 dev eth0")
	plain := 0
	for range 200 {
		if first(t, l, targets[0]).IsZero() {
			plain++
		}
	}
	other := hop(t, l, targets[0], 1, trace.Options{Source: netip.MustParseAddr("10.1.0.9")})
	if plain == 0 || plain == 200 || other.Extensions.IsZero() {
		t.Errorf("%d of 200 replies were plain, and another source got %s", plain, text(t, other.Extensions))
	}
}

// arrivesUntouched sends TTL 1 packets, and checks them where node's own
// firewall would.
func arrivesUntouched(t *testing.T, l *labtest.Lab, node string, addresses ...string) {
	t.Helper()
	l.Sh(node, `nft 'add table inet t; add chain inet t c { type filter hook input priority 0; policy drop; }
		add rule inet t c meta l4proto icmpv6 accept
		add rule inet t c meta mark 0 ip ttl 1 accept; add rule inet t c meta mark 0 ip6 hoplimit 1 accept'`)
	for _, address := range addresses {
		for _, o := range []trace.Options{{}, {Protocol: trace.TCP, Port: 179}} {
			if r := hop(t, l, address, 1, o); !r.Arrived(netip.MustParseAddr(address)) {
				t.Errorf("%s did not get the packet: %+v", address, r)
			}
		}
	}
	if log := l.Settle("b"); strings.Contains(log, "expired_received") {
		t.Error(log)
	}
}

func TestPacketsForTheRouterAreUntouched(t *testing.T) {
	l := diamond(t)
	l.Sh("b", `ip addr add 224.0.0.5/32 dev swp1 autojoin
		nft 'add table inet ospf; add chain inet ospf c { type filter hook input priority -1; }; add rule inet ospf c ip daddr 224.0.0.5 ip ttl 1 meta mark 0 counter'`)
	l.Sh("a", "ip route add 224.0.0.0/4 dev eth0; bash -c 'echo hello >/dev/udp/224.0.0.5/89'")
	arrivesUntouched(t, l, "b", "10.1.0.2", "10.3.0.1", "fd00:1::2", "fe80::2%eth0")
	if rules := l.Sh("b", "nft list table inet ospf"); !strings.Contains(rules, "packets 1 ") {
		t.Errorf("the multicast packet did not arrive as sent: %s", rules)
	}
}

func TestBridgedPacketsAreUntouched(t *testing.T) {
	l := diamond(t)
	l.Sh("b", `ip link add lan type bridge nf_call_iptables 1 nf_call_ip6tables 1; ip link set lan up
		for p in swp1 swp2; do ip addr flush dev $p; ip link set $p master lan; done
		ip addr add 10.1.0.2/24 dev lan; ip addr add fd00:1::2/64 dev lan
		nft 'add table inet seen; add chain inet seen c { type filter hook prerouting priority 0; }; add rule inet seen c tcp dport 179 counter'`)
	l.Sh("c", "ip route del 10.1.0.0/24; ip route del fd00:1::/64; ip addr add 10.1.0.3/24 dev swp1; ip addr add fd00:1::3/64 dev swp1")
	arrivesUntouched(t, l, "c", "10.1.0.3", "fd00:1::3")
	if rules := l.Sh("b", "nft list table inet seen"); strings.Contains(rules, "packets 0 ") {
		t.Errorf("br_netfilter was not in use: %s", rules)
	}
}

func isRedirect(frame []byte) bool {
	p, _ := icmpext.ParsePacket(frame[14:])
	return p.Protocol == 1 && p.Payload[0] == 5 || p.Protocol == 58 && p.Payload[0] == 137
}

func TestNoProbeLeavesAndNoRedirect(t *testing.T) {
	l := diamond(t)
	l.Sh("b", "ip route add 10.8.0.0/16 via 10.1.0.7; ip route add fd00:8::/64 via fe80::7 dev swp1")
	var answers [][]byte
	leaked := l.Capture("e", "swp3", func() {
		answers = l.Capture("a", "eth0", func() {
			for _, target := range append([]string{"10.8.0.1", "fd00:8::1"}, targets...) {
				first(t, l, target)
			}
		})
		for _, target := range targets {
			hop(t, l, target, 3, trace.Options{})
		}
	})
	if slices.ContainsFunc(leaked, func(frame []byte) bool { p, _ := icmpext.ParsePacket(frame[14:]); return p.Protocol == 17 }) {
		t.Error("an expired probe left the router")
	}
	for _, frame := range answers {
		if isRedirect(frame) {
			t.Errorf("a redirect: %x", frame)
		}
	}
	// The dropped redirect has started the kernel's back-off, which the second probe outlasts.
	if !slices.ContainsFunc(l.Capture("a", "eth0", func() { l.Trace("a", "-q2", "-z0.3", "-f9", "-m9", "-w0.1", "10.8.0.1") }), isRedirect) {
		t.Error("an ordinary packet got no redirect")
	}
}
