package icmpext

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

type random struct{ *rand.Rand }

func (r random) bytes(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

func (r random) fullInterface(family Family) Interface {
	a, _ := netip.AddrFromSlice(r.bytes(int(family.pick(4, 16))))
	return Interface{1 + r.Uint32N(1<<30), a, NameOf(strings.Repeat("x", 1+r.IntN(63))), 1 + r.Uint32N(1<<30)}
}

func maybe[T any](r random, v T) T { return [2]T{v}[r.IntN(2)] }

func (r random) someInterface(family Family) Interface {
	i := r.fullInterface(family)
	return maybe(r, Interface{maybe(r, i.Index), maybe(r, i.Address), maybe(r, i.Name), maybe(r, i.MTU)})
}

func TestRandomMessagesRoundTrip(t *testing.T) {
	r := random{rand.New(rand.NewPCG(1, 2))}
	var got Message
	for n := range 1000 {
		f := [...]Family{IPv4, IPv6}[n%2]
		m := Message{Family: f, Type: f.TimeExceeded(), Quote: r.bytes(r.IntN(1400))}
		m.Extensions = Extensions{
			Router: Router{
				Node: Node{Address: r.fullInterface(IPv6).Address}, Incoming: r.someInterface(f), IncomingSub: r.someInterface(f),
				Outgoing: r.someInterface(f), OutgoingSub: r.someInterface(f), NextHop: r.someInterface(f),
				MPLS: maybe(r, []Label{{r.Uint32N(1 << 20), uint8(r.IntN(8)), maybe(r, true), uint8(r.Uint32())}}),
			},
			Multipath: maybe(r, Multipath{9, []Member{{1, r.someInterface(f), r.someInterface(f).Address, State(r.IntN(7))}}}),
			Underlay:  maybe(r, Router{Node: Node{Name: eth0}, Incoming: r.someInterface(IPv4)}),
			Pointer:   maybe(r, r.Uint32()),
			Unknown:   maybe(r, []Object{{9, 1, r.bytes(4 * r.IntN(3))}}),
		}
		prefix := r.bytes(r.IntN(4))
		out, err := m.Append(slices.Clone(prefix), Options{Class7: true})
		same(t, nil, err)
		b, kept := bytes.CutPrefix(out, prefix)
		same(t, nil, got.Parse(f, b, Options{}))
		same(t, m.Extensions, got.Extensions)
		padded := append(m.Quote, make([]byte, minQuote)...)
		if !kept || !bytes.HasPrefix(padded, got.Quote) || len(b)+f.HeaderLen() > f.MaxError() || f == IPv4 && Checksum(b) != 0 {
			t.Fatalf("message %d has a wrong prefix, quote, size or checksum: %x", n, out)
		}
	}
}

func TestAgreesWithXNet(t *testing.T) {
	r := random{rand.New(rand.NewPCG(3, 4))}
	for n := range 200 {
		f, typ := IPv4, icmp.Type(ipv4.ICMPTypeTimeExceeded)
		if n%2 == 1 {
			f, typ = IPv6, ipv6.ICMPTypeTimeExceeded
		}
		i, l := r.fullInterface(f), Label{r.Uint32N(1 << 20), uint8(r.IntN(8)), true, uint8(r.Uint32())}
		theirs := icmp.Message{Type: typ, Body: &icmp.TimeExceeded{Data: quote128, Extensions: []icmp.Extension{
			&icmp.InterfaceInfo{
				Class: 2, Type: 0x0F, Addr: &net.IPAddr{IP: i.Address.AsSlice()},
				Interface: &net.Interface{Index: int(i.Index), Name: i.Name.String(), MTU: int(i.MTU)},
			},
			&icmp.MPLSLabelStack{Class: 1, Type: 1, Labels: []icmp.MPLSLabel{{Label: int(l.Label), TC: int(l.TrafficClass), S: true, TTL: int(l.TTL)}}},
		}}}
		want, err := theirs.Marshal(nil)
		same(t, nil, err)
		ours := Message{Family: f, Type: f.TimeExceeded(), Quote: quote128, Extensions: router(Router{Incoming: i, MPLS: []Label{l}})}
		got, err := ours.Append(nil, Options{})
		same(t, nil, err)
		same(t, want, got)
	}
}

// BenchmarkParseAgainstXNet parses a message with a full interface object. The
// two parsers take turns, so that a busy machine slows both.
func BenchmarkParseAgainstXNet(b *testing.B) {
	const batch = 1000
	message := wire(IPv4, "001c020f 00000007 00010000"+hex4+"08657468 30000000 000005dc")
	var m Message
	var ours, theirs time.Duration
	for b.Loop() {
		start := time.Now()
		for range batch {
			if err := m.Parse(IPv4, message, Options{}); err != nil {
				b.Fatal(err)
			}
		}
		middle := time.Now()
		for range batch {
			if _, err := icmp.ParseMessage(1, message); err != nil {
				b.Fatal(err)
			}
		}
		ours, theirs = ours+middle.Sub(start), theirs+time.Since(middle)
	}
	b.ReportMetric(float64(ours)/float64(b.N*batch), "ns/op")
	b.ReportMetric(float64(theirs)/float64(b.N*batch), "xnet-ns/op")
	b.ReportMetric(float64(theirs)/float64(ours), "times-faster")
}
