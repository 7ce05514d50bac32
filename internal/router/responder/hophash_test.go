package responder

import (
	"net/netip"
	"testing"
)

// The values are those of the kernel's jhash.h, compiled for each byte order.
func TestHopHashInBothByteOrders(t *testing.T) {
	for _, c := range []struct {
		hop         string
		little, big uint32
	}{{"10.3.0.2", 0x06F4374A, 0x06F4374A}, {"fd00:3:1:2:3:4:5:6", 0x5BB67391, 0xD0EA5D46}} {
		hop := netip.MustParseAddr(c.hop)
		if little, big := hopHash(hop, false), hopHash(hop, true); little != c.little || big != c.big {
			t.Errorf("%s: %#x and %#x, want %#x and %#x", hop, little, big, c.little, c.big)
		}
	}
}
