package socket

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

// answering is a socket on which a probe draws the ICMP type that is listed for its TTL.
type answering struct {
	Socket
	types   map[int]uint8
	replies []Incoming
}

func (s *answering) Send(packets []Outgoing) int {
	for _, p := range packets {
		if typ, answers := s.types[p.TTL]; answers && typ == 0 {
			s.replies = append(s.replies, Incoming{From: p.To})
		} else if answers {
			s.replies = append(s.replies, Incoming{Kind: WholeError, From: p.To, Data: []byte{typ, 7: 0}})
		}
	}
	return len(packets)
}

func (s *answering) Receive(deadline time.Time, deliver func(*Incoming)) (time.Time, error) {
	for i := range s.replies {
		deliver(&s.replies[i])
	}
	return deadline, nil
}

func (*answering) Close() {}

func TestFirewallIsNamedOnlyWhenNoRouterAnswers(t *testing.T) {
	const echoReply, unreachable, expired, neighbourSolicitation = 0, 3, 11, 135
	for _, c := range []struct {
		name, target string
		traces       []map[int]uint8
		want         string
	}{
		{"silence", "192.0.2.1", []map[int]uint8{nil}, "ICMPv4 -IcmpType 3,11,12,43"},
		{"only the target", "192.0.2.1", []map[int]uint8{{3: echoReply}}, "ICMPv4"},
		{"only neighbour discovery", "2001:db8::1", []map[int]uint8{{1: neighbourSolicitation, 2: neighbourSolicitation, 3: neighbourSolicitation}}, "ICMPv6 -IcmpType 1,2,3,4,161"},
		{"one router", "192.0.2.1", []map[int]uint8{{2: expired}}, ""},
		{"a router in another trace", "192.0.2.1", []map[int]uint8{nil, {1: expired}}, ""},
		{"a target on the link", "192.0.2.1", []map[int]uint8{{1: unreachable, 2: unreachable, 3: unreachable}}, ""},
		{"nothing sent", "192.0.2.1", nil, ""},
	} {
		ctx, firewall := WatchFirewall(t.Context())
		for _, types := range c.traces {
			s, to := watchedByFirewall(ctx, &answering{types: types}), netip.AddrPortFrom(netip.MustParseAddr(c.target), 0)
			s.Send([]Outgoing{{To: to, TTL: 2}, {To: to, TTL: 1}, {To: to, TTL: 1}, {To: to, TTL: 3}})
			if _, err := s.Receive(time.Time{}, func(*Incoming) {}); err != nil {
				t.Fatal(err)
			}
			s.Close()
		}
		if got := strings.Join(firewall.Advice(), "\n"); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s: %q", c.name, got)
		}
	}
}
