// Package underlay_test traces through VXLAN tunnels.
package underlay_test

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

var targets = []string{"10.2.0.2", "fd00:2::2"}

// underlay is one family's addresses.
type underlay struct{ head, tail, u1, u2 string }

var (
	over4 = underlay{"192.0.2.1", "192.0.2.10", "192.0.2.2", "192.0.2.6"}
	over6 = underlay{"fd01:1::1", "fd01:3::2", "fd01:1::2", "fd01:2::2"}
)

func overlay(t *testing.T, u underlay, ttl uint8) *labtest.Lab {
	t.Helper()
	t.Parallel()
	n := labtest.Load(t, "overlay")
	tunnel := &n.Tunnels[0]
	tunnel.A, tunnel.B, tunnel.TTL = strings.Replace(tunnel.A, over4.head, u.head, 1), strings.Replace(tunnel.B, over4.tail, u.tail, 1), ttl
	return labtest.Start(t, n)
}

func inBothUnderlays(t *testing.T, ttl uint8, f func(*testing.T, *labtest.Lab, underlay)) {
	for _, u := range []underlay{over4, over6} {
		t.Run("over "+u.head, func(t *testing.T) { f(t, overlay(t, u, ttl), u) })
	}
}

// path names each hop: an underlay router by its address, in brackets.
func path(l *labtest.Lab, target string) string {
	var names []string
	for _, hop := range l.Trace("a", "-q1", "-m9", "-w2", target).Hops {
		name := "*"
		for _, r := range hop.Responders {
			if name = cmp.Or(r.Extensions.Node.Name.String(), "plain"); r.UnderlayNode().Address.IsValid() {
				name = fmt.Sprintf("(%s)", r.UnderlayNode().Address)
			}
		}
		names = append(names, name)
	}
	return strings.Join(names, " ")
}

func TestEveryHopOnce(t *testing.T) {
	inBothUnderlays(t, 0, func(t *testing.T, l *labtest.Lab, u underlay) {
		for _, target := range targets {
			if got, want := path(l, target), fmt.Sprintf("head (%s) (%s) tail r plain", u.u1, u.u2); got != want {
				t.Errorf("to %s: %s, want %s", target, got, want)
			}
			said := l.Trace("a", "-f2", "-m2", "-w5", target).Hops[0].Responders[0].Extensions.Underlay
			if got := fmt.Sprint(said.Node.Name, said.Incoming.Name, said.Outgoing.Name); got != "u1 swp1 swp2" {
				t.Errorf("u1 said %s", got)
			}
		}
	})
}

func TestBridgedWithRemotesFromTheDatabase(t *testing.T) {
	l := overlay(t, over4, 0)
	l.Sh("head", `ip link del vx0; ip link add vx0 type vxlan id 100 dstport 4789 local 192.0.2.1 ttl inherit nolearning
		ip link add lan address 02:00:00:00:00:01 type bridge; ip link set lan up
		ip addr flush dev swp1; for p in swp1 vx0; do ip link set $p master lan up; done
		ip addr add 10.9.0.1/24 dev lan; bridge fdb add 02:00:00:00:00:02 dev vx0 dst 192.0.2.10 self static`)
	l.Sh("a", `ip addr flush dev eth0; ip addr add 10.9.0.7/24 dev eth0; ip route add default via 10.9.0.2
		ip neigh add 10.9.0.2 lladdr 02:00:00:00:00:02 dev eth0`)
	hops := l.Trace("a", "-m2", "-w5", targets[0]).Hops
	for i, want := range []string{over4.u1, over4.u2} {
		if r := hops[i].Responders; len(r) != 1 || r[0].UnderlayNode().Address.String() != want {
			t.Errorf("hop %d: %+v", i+1, r)
		}
	}
}

func TestFailuresArePinned(t *testing.T) {
	const filter = "nft 'add table inet t; add chain inet t c { type filter hook forward priority 0; }; add rule inet t c udp dport 4789 %s'"
	for name, c := range map[string]struct{ script, says string }{
		"no route":    {"ip link del swp2", "reports the far end unreachable"},
		"reject":      {fmt.Sprintf(filter, "reject"), "reports the far end unreachable"},
		"prohibition": {fmt.Sprintf(filter, "reject with icmpx admin-prohibited"), "reports prohibited"},
		"loop":        {"ip link del swp2; ip route add default via 192.0.2.5; ip route add default via fd01:2::1", "a loop"},
	} {
		t.Run(name, func(t *testing.T) {
			inBothUnderlays(t, 64, func(t *testing.T, l *labtest.Lab, u underlay) {
				l.Sh("u2", c.script)
				for _, target := range targets {
					r := l.Trace("a", "-q1", "-m3", "-N1", "-w5", target)
					if r.Reached || len(r.Findings) != 1 || r.Findings[0].Kind != trace.UnderlayFailure ||
						!strings.Contains(r.Findings[0].Message, u.u2) || !strings.Contains(r.Findings[0].Message, c.says) {
						t.Errorf("to %s: reached %t, %+v", target, r.Reached, r.Findings)
					}
				}
			})
		})
	}
}

// fromHead returns the ICMP errors that reach a while f runs.
func fromHead(l *labtest.Lab, f func()) (messages [][]byte) {
	for _, frame := range l.Capture("a", "eth0", f) {
		p, ok := icmpext.ParsePacket(frame[14:])
		if family := icmpext.FamilyOf(p.Source); ok && p.Protocol == family.ICMP() && family.Reason(p.Payload[0], p.Payload[1]) != icmpext.NotAnError {
			messages = append(messages, p.Payload)
		}
	}
	return messages
}

func TestSmallMTU(t *testing.T) {
	for i, target := range targets {
		t.Run(target, func(t *testing.T) {
			l := overlay(t, over4, 64)
			l.Sh("u2", "ip link set swp2 mtu 1400")
			var listener net.Listener
			var conn net.Conn
			l.Do("f", func() (err error) { listener, err = net.Listen("tcp", net.JoinHostPort(target, "80")); return err })
			defer listener.Close()
			l.Do("a", func() (err error) { conn, err = net.Dial("tcp", listener.Addr().String()); return err })
			defer conn.Close()
			const size = 20000
			messages := fromHead(l, func() {
				_, err1 := conn.Write(make([]byte, size))
				peer, err2 := listener.Accept()
				if err := errors.Join(err1, err2); err != nil {
					t.Fatal(err)
				}
				defer peer.Close()
				err := peer.SetDeadline(time.Now().Add(30 * time.Second))
				if _, readErr := io.ReadFull(peer, make([]byte, size)); errors.Join(err, readErr) != nil {
					t.Error("the transfer stalled: ", readErr)
				}
			})
			if !slices.ContainsFunc(messages, func(b []byte) bool {
				var m icmpext.Message
				err := m.Parse(icmpext.FamilyOf(netip.MustParseAddr(target)), b, icmpext.Options{})
				return err == nil && m.MTU == 1400-50 && (i == 1 || m.Extensions.Underlay.Incoming.Address.String() == over4.u2)
			}) {
				t.Errorf("no error gave the overlay's MTU: %x", messages)
			}
		})
	}
}

func TestAppendixExamples(t *testing.T) {
	inBothUnderlays(t, 0, func(t *testing.T, l *labtest.Lab, u underlay) {
		target, header, objects := targets[0], "0b00....00200000", "001cf800"+"00180204"+"00020000"+"fd010002000000000000000000000002"
		if u == over4 {
			target, header, objects = targets[1], "0300....10000000", "0010f800"+"000c0204"+"00010000"+"c0000206"
		}
		l.Serve("head", "[[rule]]\nfrom = ['0.0.0.0/0', '::/0']\nreveal = ['underlay']")
		b := fromHead(l, func() { l.Trace("a", "-I", "-q1", "-f3", "-m3", target) })[0]
		got, structure := hex.EncodeToString(b), b[8+128:]
		if got[:4]+"...."+got[8:16] != header || !bytes.Equal(structure[:2], []byte{0x20, 0}) || icmpext.Checksum(structure) != 0 || hex.EncodeToString(structure[4:]) != objects {
			t.Error(got)
		}
	})
}

func TestPolicy(t *testing.T) {
	const rule = "[[rule]]\nfrom = ['10.1.0.0/24']\nreveal = ['underlay']\n"
	l := overlay(t, over4, 0)
	for config, want := range map[string]string{
		"": "silence", "[[rule]]\nfrom = ['10.7.0.0/24']\nreveal = ['underlay']": "silence",
		"[[rule]]\nfrom = ['10.1.0.0/24']\nreveal = ['node', 'incoming']": "silence",
		rule + "interfaces = ['swp1']":                                    "u1 192.0.2.2 swp1",
		rule + "interfaces = ['swp2']":                                    "silence",
		rule + "[underlay]\nfrom = ['192.0.2.6']":                         "silence",
		rule + "[underlay]\nobjects = []":                                 " 192.0.2.2 ",
		rule + "[underlay]\nobjects = ['interface']":                      " 192.0.2.2 swp1",
		rule + "[underlay]\nmax_payload = 16":                             "u1 192.0.2.2 ",
	} {
		l.Serve("head", config)
		got, wait := "silence", "-w5"
		if want == got {
			wait = "-w0.3"
		}
		for _, r := range l.Trace("a", "-q1", "-f2", "-m2", wait, targets[0]).Hops[0].Responders {
			u := r.Extensions.Underlay
			got = fmt.Sprint(u.Node.Name, u.Node.Address, u.Incoming.Name)
		}
		if got != want {
			t.Errorf("%s\ngot %q, want %q", config, got, want)
		}
	}
}

// tunnelledProbe returns a probe as it leaves the head-end.
func tunnelledProbe(l *labtest.Lab) (packet []byte) {
	for _, frame := range l.Capture("head", "swp2", func() { l.Trace("a", "-q1", "-f3", "-m3", targets[0]) }) {
		const inner = 14 + 50 // neighbour discovery crosses the tunnel too
		if p, ok := icmpext.ParsePacket(frame[min(inner, len(frame)):]); ok && p.Destination.String() == targets[0] {
			packet = frame[14:]
		}
	}
	return packet
}

// The last bytes of two fields in a tunnelled probe.
const remoteByte, vniByte = 19, 34

func changed(packet []byte, at int) []byte {
	packet = slices.Clone(packet)
	packet[at]++
	return packet
}

// sendError sends Time Exceeded from a node to the head-end.
func sendError(l *labtest.Lab, from string, m icmpext.Message) {
	m.Family, m.Type = icmpext.IPv4, 11
	l.Do(from, func() error {
		b, err1 := m.Append(nil, icmpext.Options{Class7: true})
		conn, err2 := net.Dial("ip4:icmp", over4.head)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		defer conn.Close()
		_, err := conn.Write(b)
		return err
	})
}

func TestErrorsThatAreIgnored(t *testing.T) {
	l := overlay(t, over4, 0)
	l.Sh("a", "ip route add default via 10.1.0.2")
	quote := tunnelledProbe(l)
	nested := icmpext.Extensions{Underlay: icmpext.Router{Node: icmpext.Node{Name: icmpext.NameOf("x")}}}
	for _, c := range []struct {
		from, counter string
		icmpext.Message
	}{
		{"u1", "underlay_answered", icmpext.Message{Quote: quote}},
		{"a", "underlay_from_overlay_side", icmpext.Message{Quote: quote}},
		{"u1", "underlay_quote_too_short", icmpext.Message{Quote: quote[:28]}},
		{"u1", "underlay_quote_too_short", icmpext.Message{Quote: quote[:74]}},
		{"u1", "underlay_not_our_tunnel", icmpext.Message{Quote: changed(quote, remoteByte)}},
		{"u1", "underlay_not_our_tunnel", icmpext.Message{Quote: changed(quote, vniByte)}},
		{"u1", "underlay_damaged_or_forbidden", icmpext.Message{Quote: quote, Extensions: nested}},
	} {
		d := l.Serve("head", labtest.Load(t, "overlay").Serve)
		got := fromHead(l, func() {
			sendError(l, c.from, c.Message)
			// The daemon answers what it has taken before it logs its counters and ends.
			if err := errors.Join(d.Signal(syscall.SIGTERM), d.Await(c.counter+"=1")); err != nil {
				t.Error(err)
			}
		})
		got = slices.DeleteFunc(got, func(b []byte) bool { return bytes.Equal(b[8:28], quote[:20]) }) // the one that a sent
		if answered := c.counter == "underlay_answered"; answered != (len(got) == 1) {
			t.Errorf("%s: %x", c.counter, got)
		}
	}
}
