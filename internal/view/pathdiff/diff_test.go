package pathdiff

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

// path builds a plain trace to 10.0.0.9 from a word for each hop. A digit is the
// last byte of a responder, a letter after it is its name, "L" gives it an MPLS
// label of that digit's place, and "*" is a lost reply.
func path(hops string) trace.Result {
	r := trace.Result{Target: trace.Target{Address: netip.MustParseAddr("10.0.0.9")}}
	for i, word := range strings.Fields(hops) {
		hop := trace.Hop{TTL: i + 1}
		for at, c := range []byte(word) {
			switch {
			case c == '*':
				hop.Sent++
			case c == 'L':
				hop.Responders[len(hop.Responders)-1].Extensions.MPLS = []icmpext.Label{{Label: uint32(16 + at)}}
			case c > '9':
				hop.Responders[len(hop.Responders)-1].Extensions.Node.Name = icmpext.NameOf(string(c))
			default:
				reply := trace.Responder{Address: netip.AddrFrom4([4]byte{10, 0, 0, c - '0'}), RTTMillis: []float64{float64(len(hops))}, ICMP: &trace.ICMPHeader{Type: 11}}
				if c == '9' {
					reply.ICMP, r.Reached = nil, true
				}
				hop.Sent, hop.Responders = hop.Sent+1, append(hop.Responders, reply)
			}
		}
		r.Hops = append(r.Hops, hop)
	}
	return r
}

func TestCompare(t *testing.T) {
	for _, c := range []struct{ name, before, after, want string }{
		{"a lost reply", "1 2 9", "1* 2 9", ""},
		{"a silent hop", "1 2 9", "1 * 9", ""},
		{"the target's first reply is lost", "1 2 9", "1 2 * * 9", ""},
		{"one of two balanced replies is lost", "1 23 9", "1 2* 9", ""},
		{"a reply without its objects", "1a 2b 9", "1a 2 9", ""},
		{"a loop with other replies lost", "1 2 1 * 1", "1 * 1 2 *", ""},
		{"replaced despite loss", "1 2* 9", "1 3* 9", "10.0.0.2: no longer on the path\n10.0.0.3: new on the path"},
		{"another router at one address", "1a 2b 9", "1a 2c 9", "b: no longer on the path (10.0.0.2)\nc: new on the path (10.0.0.2)"},
		{"one router at another address", "1a 2b 9", "1a 3b 9", "b: address is 10.0.0.3, was 10.0.0.2"},
		{"a router more", "1 2 3 9", "1 5 2 3 9", "10.0.0.5: new on the path\n10.0.0.2: is at hop 3, was 2"},
		{"a router fewer", "1 2 9", "1 9", "10.0.0.2: no longer on the path\n10.0.0.9: is at hop 2, was 3"},
		{"it stops", "1 2 9", "1 * * *", "the target is not reached, was reached"},
		{"a label", "1L 9", "*1L 9", "10.0.0.1: has MPLS labels 18, was 17"},
	} {
		forward, backward := Compare(path(c.before), path(c.after)), Compare(path(c.after), path(c.before))
		var got []string
		for _, change := range forward.Changes {
			got = append(got, change.Message)
		}
		if diff := cmp.Diff(c.want, strings.Join(got, "\n")); diff != "" {
			t.Errorf("%s: %s", c.name, diff)
		}
		if len(backward.Changes) != len(forward.Changes) {
			t.Errorf("%s, the other way: %+v", c.name, backward.Changes)
		}
	}
}

func TestSilentHopsAreListed(t *testing.T) {
	if diff := cmp.Diff([]int{1, 3}, Compare(path("1 2 * * 9"), path("* 2 3 * 9")).Uncompared); diff != "" {
		t.Error(diff)
	}
}
