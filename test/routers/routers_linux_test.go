// Package routers_test judges the daemon on routers as they are really set up.
// The files tagged "stock" need Debian's kernel: test/stock runs them.
package routers_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const (
	everyone = "[[rule]]\nfrom = ['0.0.0.0/0', '::/0']\n"
	roles    = "reveal = ['node', 'incoming', 'incoming-sub', 'outgoing', 'outgoing-sub', 'next-hop', 'underlay']\n"
	limits   = "[limits]\nper_source_per_second = 1000\n"
	open     = everyone + roles + limits
)

var targets = []string{"10.2.0.2", "fd00:2::2"}

// start builds a built-in network, with a daemon on the routers named.
func start(t *testing.T, name string, daemons ...string) *labtest.Lab {
	t.Helper()
	t.Parallel()
	network := labtest.Load(t, name)
	network.Serve = ""
	l := labtest.Start(t, network)
	for _, node := range daemons {
		l.Serve(node, open)
	}
	return l
}

// onePath is the diamond with b sending by c alone.
func onePath(t *testing.T, daemons ...string) *labtest.Lab {
	t.Helper()
	l := start(t, "diamond", daemons...)
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.3.0.2; ip route del fd00:2::/64; ip route add fd00:2::/64 via fd00:3::2")
	return l
}

// answerFrom sends one probe from a host, and returns its answer.
func answerFrom(t *testing.T, l *labtest.Lab, host, target string, ttl int, o trace.Options) trace.Responder {
	t.Helper()
	o.FirstTTL, o.MaxTTL, o.Queries, o.Wait = ttl, ttl, 1, 20*time.Second
	var result trace.Result
	l.Do(host, func() (err error) {
		// Another test's child process holds the last probe's port until it execs.
		for o.SourcePort != 0 && portInUse(o.SourcePort) {
			time.Sleep(time.Millisecond)
		}
		result, err = trace.Run(t.Context(), netip.MustParseAddr(target), o)
		return err
	})
	if len(result.Hops) != 1 || len(result.Hops[0].Responders) != 1 {
		t.Fatalf("from %s toward %s with TTL %d: %+v", host, target, ttl, result.Hops)
	}
	return result.Hops[0].Responders[0]
}

func portInUse(port uint16) bool {
	var listed []byte
	for _, table := range []string{"udp", "udp6"} {
		b, _ := os.ReadFile("/proc/thread-self/net/" + table)
		listed = append(listed, b...)
	}
	return bytes.Contains(listed, fmt.Appendf(nil, ":%04X ", port))
}

func answer(t *testing.T, l *labtest.Lab, target string, ttl int, o trace.Options) trace.Responder {
	t.Helper()
	return answerFrom(t, l, "a", target, ttl, o)
}

// brief writes "node in/member>out/member via hop", without the parts that are absent.
func brief(r icmpext.Router) string {
	stack := func(top, member icmpext.Interface) string {
		return strings.TrimSuffix(fmt.Sprint(top.Name, "/", member.Name), "/")
	}
	text := fmt.Sprintf("%s %s>%s", r.Node.Name, stack(r.Incoming, r.IncomingSub), stack(r.Outgoing, r.OutgoingSub))
	if !r.NextHop.IsZero() {
		text += " via " + r.NextHop.Address.String()
	}
	return text
}

const plain = " >"

// expect checks a reply. In want, "10.3.0.2|fd00:3::2" gives an address of each family.
func expect(t *testing.T, r trace.Responder, reason icmpext.Reason, want string) {
	t.Helper()
	if head, hops, ok := strings.Cut(want, " via "); ok {
		v4, v6, _ := strings.Cut(hops, "|")
		if want = head + " via " + v4; r.Address.Is6() {
			want = head + " via " + v6
		}
	}
	if got := brief(r.Extensions.Router); r.Reason() != reason || got != want {
		t.Errorf("%s said %s, %q; want %s, %q", r.Address, r.Reason(), got, reason, want)
	}
}

const viaC = " via 10.3.0.2|fd00:3::2"

func nft(l *labtest.Lab, node, ruleset string) { l.Sh(node, "nft -f - <<'END'\n"+ruleset+"\nEND") }

// packets returns the IP packets of Ethernet frames, tagged or not.
func packets(frames [][]byte) (all []icmpext.Packet) {
	for _, frame := range frames {
		if frame[12] == 0x81 {
			frame = frame[4:]
		}
		if p, ok := icmpext.ParsePacket(frame[14:]); ok {
			all = append(all, p)
		}
	}
	return all
}

// errorsAt returns the ICMP errors that host a gets while f runs.
func errorsAt(l *labtest.Lab, f func()) (all []icmpext.Message) {
	for _, p := range packets(l.Capture("a", "eth0", f)) {
		var m icmpext.Message
		if family := icmpext.FamilyOf(p.Source); p.Protocol == family.ICMP() && m.Parse(family, p.Payload, icmpext.Options{}) == nil {
			all = append(all, m)
		}
	}
	return all
}
