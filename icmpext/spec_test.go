package icmpext

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

const (
	hex4 = " c0000201 "
	hex6 = " 20010db8 00000000 00000000 00000001 "
)

var (
	addr4, addr6   = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")
	name63, name31 = NameOf(strings.Repeat("n", 63)), NameOf(strings.Repeat("n", 31))
	hex63, hex31   = " 40" + strings.Repeat("6e", 63), " 01" + strings.Repeat("6e", 31)
	quote128       = bytes.Repeat([]byte{0x45}, 128)
	byValue        = cmp.Options{cmpopts.EquateComparable(netip.Addr{}, Name{}), cmpopts.EquateEmpty()}
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// summed fills in bytes 2 and 3 with RFC 1071's sum, without the codec's help.
func summed(b []byte) []byte {
	s := 0
	for i, v := range b {
		s += int(v) << (8 * (1 - i%2))
	}
	s = 0xFFFF - s%0xFFFF
	b[2], b[3] = byte(s>>8), byte(s)
	return b
}

func structure(objects string) []byte { return summed(unhex("20000000" + objects)) }

// wire returns a Time Exceeded message with a 128-byte quote and the objects.
func wire(family Family, objects string) []byte {
	if family == IPv6 {
		return slices.Concat(unhex("03000000 10000000"), quote128, structure(objects))
	}
	return summed(slices.Concat(unhex("0b000000 00200000"), quote128, structure(objects)))
}

func same(t interface{ Fatalf(string, ...any) }, want, got any) {
	if diff := cmp.Diff(want, got, byValue); diff != "" {
		t.Fatalf("(-want +got)\n%s", diff)
	}
}

func router(r Router) Extensions      { return Extensions{Router: r} }
func incoming(i Interface) Extensions { return router(Router{Incoming: i}) }

var (
	in2007 = Options{Layout: Layout2007}
	eth0   = NameOf("eth0")
)

var examples = []struct {
	name    string
	family  Family
	options Options
	objects string
	want    Extensions
}{
	{"5837bis figures 4 and 5", IPv4, Options{}, "0048020a 00000007" + hex63, incoming(Interface{Index: 7, Name: name63})},
	{"5837bis figure 6", IPv4, Options{}, "0050020e 00000007 00010000" + hex4 + hex63, incoming(Interface{Index: 7, Address: addr4, Name: name63})},
	{"5837bis figure 7", IPv6, Options{}, "001c020c 00000007 00020000" + hex6, incoming(Interface{Index: 7, Address: addr6})},
	{"5837bis figure 8", IPv4, Options{}, "0048028a 00000007" + hex63, router(Router{Outgoing: Interface{Index: 7, Name: name63}})},

	{"2007 example 1", IPv4, in2007, "00240201" + hex31, incoming(Interface{Name: name31})},
	{"2007 example 2", IPv4, in2007, "00080208 00000007", incoming(Interface{Index: 7})},
	{"2007 example 3", IPv4, in2007, "00280209 00000007" + hex31, incoming(Interface{Index: 7, Name: name31})},
	{"2007 example 4", IPv4, in2007, "002c020d 00000007" + hex4 + hex31, incoming(Interface{Index: 7, Address: addr4, Name: name31})},
	{"2007 example 5", IPv4, in2007, "000c020c 00000007" + hex4, incoming(Interface{Index: 7, Address: addr4})},
	{"2007 example 6", IPv4, in2007, "00280205" + hex4 + hex31, incoming(Interface{Address: addr4, Name: name31})},
	{"2007 example 7", IPv6, in2007, "0038020b 00000007" + hex6 + hex31, incoming(Interface{Index: 7, Address: addr6, Name: name31})},
	{"2007 example 8", IPv6, in2007, "0018020a 00000007" + hex6, incoming(Interface{Index: 7, Address: addr6})},
	{"2007 example 9", IPv6, in2007, "00340203" + hex6 + hex31, incoming(Interface{Address: addr6, Name: name31})},
	{"2007 outgoing", IPv4, in2007, "00080248 00000007", router(Router{Outgoing: Interface{Index: 7}})},

	{"underlay A.1.1", IPv4, Options{}, "001cf800 00180204 00020000" + hex6, Extensions{Underlay: Router{Incoming: Interface{Address: addr6}}}},
	// The draft prints a quote length of 32, but ICMPv6 counts 8-byte words.
	{"underlay A.1.2", IPv6, Options{}, "0010f800 000c0204 00010000" + hex4, Extensions{Underlay: Router{Incoming: Interface{Address: addr4}}}},

	{
		"multipath with every field", IPv4, Options{},
		"0030f701 00010002 fc000000 00000007 00010000" + hex4 + "08657468 30000000 000005dc 00010000 c0000202 04400000",
		Extensions{Multipath: Multipath{Total: 2, Members: []Member{{
			Sequence: 1, Interface: Interface{Index: 7, Address: addr4, Name: eth0, MTU: 1500}, NextHop: addr4.Next(), State: StateReachable,
		}}}},
	},
	{
		"multipath over an IPv6 next hop", IPv4, Options{MultipathClass: 250}, "0020fa02 00010001 08000000 00020000" + hex6,
		Extensions{Multipath: Multipath{Total: 1, Members: []Member{{Sequence: 1, NextHop: addr6}}}},
	},
	{
		"sub-IP and next hop roles", IPv4, Options{}, "00080248 00000001 000802a8 00000002 000c02c4 00010000" + hex4,
		router(Router{IncomingSub: Interface{Index: 1}, OutgoingSub: Interface{Index: 2}, NextHop: Interface{Address: addr4}}),
	},
	{
		"class 7", IPv4, Options{Class7: true}, "00080281 000005dc 00080708 00000002",
		router(Router{Outgoing: Interface{MTU: 1500}, OutgoingSub: Interface{Index: 2}}),
	},
	{"node", IPv4, Options{}, "00200506 00020000" + hex6 + "08657468 30000000", router(Router{Node: Node{Name: eth0, Address: addr6}})},
	{"MPLS", IPv4, Options{}, "000c0101 00010a40 18960101", router(Router{MPLS: []Label{{16, 5, false, 64}, {100704, 0, true, 1}}})},
	{
		"unknown class and role", IPv4, Options{}, "00080901 00000001 00080228 00000002",
		Extensions{Unknown: []Object{{9, 1, Hex{0, 0, 0, 1}}, {2, 0x28, Hex{0, 0, 0, 2}}}},
	},
}

func TestExamplesBothWays(t *testing.T) {
	for _, c := range examples {
		t.Run(c.name, func(t *testing.T) {
			b := wire(c.family, c.objects)
			want := Message{Family: c.family, Type: c.family.TimeExceeded(), Quote: quote128, Extensions: c.want}
			var got Message
			same(t, nil, got.Parse(c.family, b, c.options))
			same(t, want, got)
			out, err := want.Append(nil, c.options)
			same(t, nil, err)
			same(t, b, out)
		})
	}
}

func TestExamplesAllocateNothing(t *testing.T) {
	var m Message
	buffer := make([]byte, 0, 1280)
	for _, c := range examples {
		b := wire(c.family, c.objects)
		if n := testing.AllocsPerRun(10, func() {
			_ = m.Parse(c.family, b, c.options)
			_, _ = m.Append(buffer, c.options)
		}); n != 0 {
			t.Errorf("%s: %v allocations", c.name, n)
		}
	}
}

func probeWire(flags, object, data string) []byte {
	return summed(slices.Concat(unhex("2a000000 123409"+flags), structure(object), unhex(data)))
}

func TestProbeRequestBothWays(t *testing.T) {
	for _, c := range []struct {
		flags, object string
		want          Identification
	}{
		{"01", "000c0301 73777031 30000000", Identification{Query: ByName, Name: []byte("swp10")}},
		{"01", "00080302 00000007", Identification{Query: ByIndex, Index: 7}},
		{"00", "000c0303 00010400" + hex4, IdentifyIP(addr4)},
		{"01", "00180303 00021000" + hex6, IdentifyIP(addr6)},
		{"01", "00100303 40050600 02000000 00010000", IdentifyMAC(unhex("020000000001"))},
		{"01", "00100303 40060800 02000000 00000001", IdentifyMAC(unhex("0200000000000001"))},
	} {
		b := probeWire(c.flags, c.object, "abcdef")
		want := ProbeRequest{Family: IPv4, ID: 0x1234, Sequence: 9, Local: c.flags == "01", Interface: c.want, Data: unhex("abcdef")}
		var got ProbeRequest
		same(t, nil, got.Parse(IPv4, b))
		same(t, want, got)
		out, err := want.Append(nil)
		same(t, nil, err)
		same(t, b, out)
		same(t, 0.0, testing.AllocsPerRun(10, func() { _ = got.Parse(IPv4, b); _, _ = got.Append(out[:0]) }))
	}
}

func TestProbeReplyBothWays(t *testing.T) {
	echo := structure("00080302 00000007")
	for header, want := range map[string]ProbeReply{
		"2b000000 12340906": {Family: IPv4, Active: true, IPv4: true},
		"2b020000 12340900": {Family: IPv4, Code: NoSuchInterface},
		"a1000000 12340905": {Family: IPv6, Active: true, IPv6: true},
		"a1000000 12340960": {Family: IPv6, State: StateStale},
	} {
		want.ID, want.Sequence, want.Echo = 0x1234, 9, echo
		b := append(unhex(header), echo...)
		if want.Family == IPv4 {
			summed(b)
		}
		var got ProbeReply
		same(t, nil, got.Parse(want.Family, b))
		same(t, want, got)
		same(t, b, want.Append(nil))
		same(t, 0.0, testing.AllocsPerRun(10, func() { _ = got.Parse(want.Family, b); got.Append(b[:0]) }))
	}
}
