package responder

import (
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
)

func FuzzUnwrap(f *testing.F) {
	f.Add(ipv4(1, 2, encap.ProtocolGRE, append([]byte{0xB0, 0, 8, 0, 15: 0}, probe...)))
	f.Add(ipv4(1, 2, udp, append([]byte{10: 0x65, 0x58, 28: 0x81, 0, 0, 0, 8, 0}, probe...)))
	f.Add(ipv4(1, 2, udp, append([]byte{8: 8, 28: 8, 0}, probe...)))
	f.Add(append([]byte{0x60, 0, 0, 0, 0, 52, 43, 1, 0xFD, 23: 1, 0xFD, 39: 2, 4, 2, 4, 1, 48: 0xFC, 63: 1}, probe...))
	r := newResponder()
	f.Fuzz(func(t *testing.T, quote []byte) {
		if overhead := tunnelOverhead(quote); overhead < 0 || overhead > len(quote) {
			t.Errorf("%d bytes of overhead in %d", overhead, len(quote))
		}
		if outer, ok := icmpext.ParsePacket(quote); ok {
			if e, err := r.entranceOf(&quoted{bytes: quote, outer: outer}); err == nil {
				t.Errorf("a router with no tunnels found %+v", e)
			}
		}
	})
}
