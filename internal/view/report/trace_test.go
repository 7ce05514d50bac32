package report

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

func hopText(t *testing.T, every bool, responders ...trace.Responder) string {
	t.Helper()
	var b strings.Builder
	if err := (Trace{Out: &b, Every: every}).Hop(trace.Hop{TTL: 1, Sent: 3, Responders: responders}); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func TestHop(t *testing.T) {
	r := trace.Responder{Address: netip.MustParseAddr("10.1.0.2"), Name: "dns", RTTMillis: []float64{0.11, 12}, ICMP: &trace.ICMPHeader{Type: 3, Code: 13}}
	r.Extensions.Node.Name = icmpext.NameOf("leaf-1")
	r.Extensions.Incoming.Name = icmpext.NameOf("swp1")
	r.Extensions.Outgoing.Index = 3
	r.Extensions.NextHop.Address = netip.MustParseAddr("10.3.0.2")
	r.Extensions.MPLS = []icmpext.Label{{Label: 16, TTL: 1, Bottom: true}}
	r.Extensions.Unknown = []icmpext.Object{{Class: 9, CType: 1, Payload: []byte{0, 0, 0, 1}}}
	want := ` 1  leaf-1  10.1.0.2                              0.11  12.00 ms * !X
    swp1 -> #3  next hop 10.3.0.2
    MPLS label 16  tc 0  ttl 1  bottom
    object class 9 type 1 00000001
 1  * * *
`
	if diff := cmp.Diff(want, hopText(t, false, r)+hopText(t, false)); diff != "" {
		t.Error(diff)
	}
}

func TestHostileNamesStayTextWithin80Columns(t *testing.T) {
	name := icmpext.NameOf("\x1b[2J\r\u202e\x9b" + strings.Repeat("\x07", 50))
	long := netip.MustParseAddr("2001:db8:1111:2222:3333:4444:5555:6666")
	i := icmpext.Interface{Name: name, Address: long, Index: 1 << 31, MTU: 9000}
	router := icmpext.Router{Node: icmpext.Node{Name: name, Address: long}, Incoming: i, IncomingSub: i, Outgoing: i, NextHop: i}
	r := trace.Responder{Address: long, RTTMillis: []float64{1000, 1000, 1000}, Unreadable: name.String(), Extensions: icmpext.Extensions{
		Router: router, Underlay: router,
		Multipath: icmpext.Multipath{Total: 2, Members: []icmpext.Member{{Interface: i, NextHop: long}}},
		Unknown:   []icmpext.Object{{Payload: make([]byte, 201)}},
	}}
	for line := range strings.SplitSeq(hopText(t, false, r)+hopText(t, true, r), "\n") {
		if len(line) > 80 || strings.ContainsFunc(line, func(c rune) bool { return c < ' ' || c > '~' }) {
			t.Errorf("line %q", line)
		}
	}
}
