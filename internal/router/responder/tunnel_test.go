package responder

import (
	"slices"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/policy"
)

func FuzzUnwrap(f *testing.F) {
	f.Add(ipv4(1, 2, encap.ProtocolGRE, append([]byte{0xB0, 0, 8, 0, 15: 0}, probe...)))
	f.Add(ipv4(1, 2, udp, append([]byte{10: 0x65, 0x58, 28: 0x81, 0, 0, 0, 8, 0}, probe...)))
	f.Add(ipv4(1, 2, udp, append([]byte{8: 8, 28: 8, 0}, probe...)))
	f.Add(append([]byte{0x60, 0, 0, 0, 0, 52, 43, 1, 0xFD, 23: 1, 0xFD, 39: 2, 4, 2, 4, 1, 48: 0xFC, 63: 1}, probe...))
	r := newResponder()
	r.Policy.Decapsulate, r.Policy.PerSourcePerSecond = policy.InIPv4|policy.InIPv6|policy.InGRE, 1e9
	f.Fuzz(func(t *testing.T, quote []byte) {
		if overhead := tunnelOverhead(quote); overhead < 0 || overhead > len(quote) {
			t.Errorf("%d bytes of overhead in %d", overhead, len(quote))
		}
		if outer, ok := icmpext.ParsePacket(quote); ok {
			if e, err := r.entranceOf(&quoted{bytes: quote, outer: outer}); err == nil {
				t.Errorf("a router with no tunnels found %+v", e)
			}
		}
		if reply, err := r.Answer(&Taken{Kind: Expired, Bytes: slices.Clone(quote), Arrival: 2, Departure: 3}); err == nil {
			var m icmpext.Message
			if err := m.Parse(icmpext.FamilyOf(reply.Destination), reply.Message, icmpext.Options{}); err != nil {
				t.Errorf("our own reply is faulty: %v", err)
			}
		}
	})
}
