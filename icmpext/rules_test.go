package icmpext

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
)

func wantProblem(t *testing.T, err, class error, kind string, offset int) {
	t.Helper()
	var p *Problem
	if !errors.As(err, &p) || !errors.Is(err, class) || p.Kind != kind || p.Offset != offset {
		t.Fatalf("got %#v, want %s at %d: %v", err, kind, offset, class)
	}
}

func patched(b []byte, at int, with ...byte) []byte {
	b = slices.Clone(b)
	copy(b[at:], with)
	return b
}

const index7 = "00080208 00000007 "

func TestFaultyObjects(t *testing.T) {
	const member, named = "0010f701 00010002 80000000 00000007 ", "0010f701 00010002 20000000 04657468 "
	const bare = "0014f701 00010002 40000000 00010000" + hex4
	for _, c := range []struct {
		name, objects string
		class         error
		kind          string
		offset        int
	}{
		{"role twice", index7, ErrDiscard, "duplicate-role", 0},
		{"sub-IP in both forms", "000402a0 00040700", ErrDiscard, "duplicate-role", 4},
		{"discard outranks unreadable", "00040288" + index7, ErrDiscard, "duplicate-role", 4},
		{"member index twice", member + member, ErrDiscard, "duplicate-member", 16},
		{"member name twice", named + named, ErrDiscard, "duplicate-member", 16},
		{"nested underlay", "0010f800 000cf800" + index7, ErrDiscard, "underlay-nested", 4},
		{"multipath in underlay", "0014f800" + member, ErrDiscard, "underlay-class", 4},
		{"pointer in underlay", "000cf800 00080401 00000030", ErrDiscard, "underlay-class", 4},
		{"sub-IP in both forms in underlay", "000cf800 000402a0 00040700", ErrDiscard, "duplicate-role", 8},
		{"unassigned class 7 role twice", "00040710 00040710", ErrDiscard, "duplicate-role", 4},
		{"member sequence twice", bare + bare, ErrDiscard, "duplicate-member", 20},
		{"unassigned class 7 role in underlay", "0008f800 00040710", ErrUnreadable, "underlay-unknown", 4},
		{"empty pointer", "00040401", ErrUnreadable, "bad-object", 0},
		{"2007 name that would pass for an MTU", "00100249 00000005 00657468 30000000", ErrUnreadable, "layout-2007", 0},
		{"empty underlay", "0004f800", ErrUnreadable, "underlay-empty", 0},
		{"two underlays", "000cf800" + index7 + "000cf800" + index7, ErrUnreadable, "underlay-twice", 12},
		{"unknown role in underlay", "0008f800 00040220", ErrUnreadable, "underlay-unknown", 4},
		{"zero length", "00000288", ErrUnreadable, "object-length", 0},
		{"odd length", "00050288 00", ErrUnreadable, "object-length", 0},
		{"length past the end", "000c0288 00000001", ErrUnreadable, "object-length", 0},
		{"missing field", "00040288", ErrUnreadable, "bad-object", 0},
		{"unknown family", "000c0284 00030000" + hex4, ErrUnreadable, "bad-object", 0},
		{"name length", "00080282 03657400", ErrUnreadable, "bad-object", 0},
		{"short node", "00040504", ErrUnreadable, "bad-object", 0},
		{"member family", "0014f702 00010001 40000000 00010000" + hex4, ErrUnreadable, "bad-object", 0},
		{"state length", "0010f701 00010001 04000000 08400000", ErrUnreadable, "bad-object", 0},
		{"2007 layout", "00080244" + hex4, ErrUnreadable, "layout-2007", 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			var m Message
			wantProblem(t, m.Parse(IPv4, wire(IPv4, index7+c.objects), Options{}), c.class, c.kind, 148+c.offset)
			same(t, errors.Is(c.class, ErrUnreadable), m.Extensions.Incoming.Index == 7)
		})
	}
}

func TestFaultyEnvelopes(t *testing.T) {
	good := wire(IPv4, index7)
	var m Message
	parse := func(b []byte) error { return m.Parse(IPv4, b, Options{}) }
	wantProblem(t, parse(good[:7]), ErrDiscard, "message-short", 0)
	wantProblem(t, parse(good[:100]), ErrUnreadable, "quote-length", 8)
	wantProblem(t, parse(good[:138]), ErrUnreadable, "extension-short", 136)
	wantProblem(t, parse(patched(good, 136, 0x10)), ErrUnreadable, "extension-version", 136)
	wantProblem(t, parse(patched(good, 147, 8)), ErrUnreadable, "extension-checksum", 138)
	same(t, quote128, m.Quote)
	wantProblem(t, parse(patched(wire(IPv4, "000cf800"+index7), 0, 12)), ErrDiscard, "underlay-type", 140)
	same(t, true, errors.Is(parse(patched(good, 0, 8)), ErrType))
	same(t, nil, parse(patched(good, 136, 0x2F, 0xFF, 0, 0)))
	same(t, incoming(Interface{Index: 7}), m.Extensions)
}

func TestToleratedObjects(t *testing.T) {
	const unnumbered = "0014f701 00000002 40000001 00010000" + hex4
	shared := Member{Interface: Interface{Address: addr4}}
	for objects, want := range map[string]Extensions{
		"00040200 00040500":                   {},
		"000c0218 00000007 ffffffff":          incoming(Interface{Index: 7}),
		"00100209 00000007 000005dc 00000000": incoming(Interface{Index: 7, MTU: 1500}),
		"00080401 00000030":                   {Pointer: 48},
		"00080401 00000000":                   {Unknown: []Object{{4, 1, Hex{0, 0, 0, 0}}}},
		unnumbered + unnumbered:               {Multipath: Multipath{Total: 2, Members: []Member{shared, shared}}},
	} {
		var m Message
		same(t, nil, m.Parse(IPv4, wire(IPv4, objects), Options{}))
		same(t, want, m.Extensions)
	}
}

func TestLongNameCostsOnlyTheName(t *testing.T) {
	long := "44" + strings.Repeat("61", 67)
	rest := Interface{Index: 7, MTU: 1500}
	for objects, want := range map[string]Extensions{
		"00500506 00010000" + hex4 + long:                         router(Router{Node: Node{Address: addr4}}),
		"0050020b 00000007" + long + "000005dc":                   incoming(rest),
		"0050070b 00000007" + long + "000005dc":                   router(Router{OutgoingSub: rest}),
		"0058f701 00010001 b0000000 00000007" + long + "000005dc": {Multipath: Multipath{1, []Member{{Sequence: 1, Interface: rest}}}},
	} {
		var m Message
		wantProblem(t, m.Parse(IPv4, wire(IPv4, objects), Options{}), ErrUnreadable, "name-length", 140)
		same(t, want, m.Extensions)
	}
}

func TestUnderlayHoldsOutgoingSubInEitherForm(t *testing.T) {
	m := Message{Family: IPv4, Type: 11, Quote: quote128}
	m.Extensions.Underlay = Router{Node: Node{Address: addr4}, Outgoing: Interface{Index: 1}, OutgoingSub: Interface{Index: 2}}
	const node = "000c0504 00010000" + hex4
	for class7, objects := range map[bool]string{
		false: "0018f800" + node + "000802a8 00000002",
		true:  "0020f800" + node + "00080288 00000001 00080708 00000002",
	} {
		out, err := m.Append(nil, Options{Class7: class7})
		same(t, nil, err)
		same(t, wire(IPv4, objects), out)
		var got Message
		same(t, nil, got.Parse(IPv4, out, Options{}))
		same(t, Interface{Index: 2}, got.Extensions.Underlay.OutgoingSub)
	}
}

func TestLenientLength(t *testing.T) {
	for _, family := range []Family{IPv4, IPv6} {
		for _, length := range []byte{0, 10, 17, 128} {
			b := patched(wire(family, index7), int(family.pick(5, 4)), length)
			var m Message
			same(t, nil, m.Parse(family, b, Options{Lenient: true}))
			same(t, incoming(Interface{Index: 7}), m.Extensions)
			same(t, quote128, m.Quote)

			same(t, length != 0, errors.Is(m.Parse(family, b, Options{}), ErrUnreadable))
			same(t, Extensions{}, m.Extensions)
			for _, unproven := range [][]byte{patched(b, 138, 0, 0), patched(b, 147, 8)} {
				_ = m.Parse(family, unproven, Options{Lenient: true})
				same(t, Extensions{}, m.Extensions)
			}
		}
	}
}

func TestParseTail(t *testing.T) {
	tail := wire(IPv4, index7)[8+28:]
	var m Message
	for offset, o := range map[int]Options{100: {}, 0: {Lenient: true}} {
		same(t, nil, m.ParseTail(IPv4, 11, 0, tail, 28, offset, o))
		same(t, Message{Family: IPv4, Type: 11, Quote: quote128[28:], Extensions: incoming(Interface{Index: 7})}, m)
	}
	same(t, nil, m.ParseTail(IPv4, 11, 0, tail, 28, 0, Options{}))
	same(t, Message{Family: IPv4, Type: 11, Quote: tail}, m)
}

func TestFaultyProbeRequests(t *testing.T) {
	var r ProbeRequest
	good := probeWire("01", "00080302 00000007", "")
	wantProblem(t, r.Parse(IPv4, good[:7]), ErrDiscard, "message-short", 0)
	wantProblem(t, r.Parse(IPv4, good[:8]), ErrUnreadable, "probe-no-object", 8)
	wantProblem(t, r.Parse(IPv4, good[:19]), ErrUnreadable, "object-length", 12)
	wantProblem(t, r.Parse(IPv4, patched(good, 10, 0, 0)), ErrUnreadable, "extension-checksum", 10)
	wantProblem(t, r.Parse(IPv4, probeWire("01", "000c0303 00020400"+hex4, "")), ErrUnreadable, "bad-object", 12)
	wantProblem(t, r.Parse(IPv4, patched(good, 7, 0)), ErrUnreadable, "probe-neighbor-query", 12)
	same(t, ByIndex, r.Interface.Query)
}

func TestAppendRefuses(t *testing.T) {
	mixed := Member{Interface: Interface{Address: addr4}, NextHop: addr6}
	for _, c := range []struct {
		m    Message
		want error
	}{
		{Message{Family: IPv4, Type: 8}, ErrType},
		{Message{Family: IPv6, Type: 2, Extensions: incoming(Interface{Index: 7})}, ErrValue},
		{Message{Family: IPv4, Type: 11, Extensions: Extensions{Multipath: Multipath{Members: []Member{mixed}}}}, ErrValue},
		{Message{Family: IPv4, Type: 11, Extensions: Extensions{Underlay: Router{MPLS: []Label{{}}}}}, ErrValue},
		{Message{Family: IPv4, Type: 11, Extensions: router(Router{MPLS: make([]Label, 104)})}, ErrTooLong},
	} {
		out, err := c.m.Append([]byte{1}, Options{})
		same(t, true, errors.Is(err, c.want))
		same(t, []byte{1}, out)
	}
}

func TestOutgoingSubReplacesOutgoing(t *testing.T) {
	m := Message{Family: IPv4, Type: 11, Quote: quote128, Extensions: router(Router{Outgoing: Interface{Index: 1}, OutgoingSub: Interface{Index: 2}})}
	out, err := m.Append(nil, Options{})
	same(t, nil, err)
	same(t, wire(IPv4, "000802a8 00000002"), out)
}

func TestNameIsCutBetweenCharacters(t *testing.T) {
	same(t, strings.Repeat("é", 31), NameOf(strings.Repeat("é", 40)).String())
}

func TestJSON(t *testing.T) {
	text := strings.Join(strings.Fields(`{"node": {"name": "eth0", "address": "192.0.2.1"},
		"incoming": {"index": 2, "address": "2001:db8::1", "name": "eth0", "mtu": 1500},
		"incoming_sub": {"index": 3}, "outgoing": {"index": 4}, "outgoing_sub": {"index": 5}, "next_hop": {"address": "192.0.2.1"},
		"mpls": [{"label": 100704, "tc": 0, "bottom": true, "ttl": 1}],
		"multipath": {"total": 2, "members": [{"sequence": 1, "index": 3, "address": "192.0.2.1", "name": "eth0",
			"mtu": 1500, "next_hop": "192.0.2.2", "state": "reachable"}]},
		"underlay": {"node": {"name": "eth0"}},
		"unknown": [{"class": 9, "ctype": 1, "hex": "00000001"}]}`), "")
	full := Extensions{
		Router: Router{
			Node: Node{eth0, addr4}, Incoming: Interface{2, addr6, eth0, 1500}, IncomingSub: Interface{Index: 3},
			Outgoing: Interface{Index: 4}, OutgoingSub: Interface{Index: 5}, NextHop: Interface{Address: addr4},
			MPLS: []Label{{100704, 0, true, 1}},
		},
		Multipath: Multipath{2, []Member{{1, Interface{3, addr4, eth0, 1500}, addr4.Next(), StateReachable}}},
		Underlay:  Router{Node: Node{Name: eth0}},
		Unknown:   []Object{{9, 1, Hex{0, 0, 0, 1}}},
	}
	for text, want := range map[string]Extensions{text: full, "{}": {}} {
		out, err := json.Marshal(want)
		same(t, nil, err)
		same(t, text, string(out))
		var got Extensions
		same(t, nil, json.Unmarshal([]byte(text), &got))
		same(t, want, got)
	}
}
