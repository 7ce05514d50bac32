package icmpext

import (
	"errors"
	"testing"
)

func FuzzParse(f *testing.F) {
	for _, c := range examples {
		b := wire(c.family, c.objects)
		mode := bitIf(c.family == IPv6, 1) | uint8(c.options.Layout)<<1
		f.Add(b, mode, uint8(0))
		// With no checksum, a mutation reaches the objects.
		b = wire(c.family, c.objects)
		clear(b[138:140])
		f.Add(b, mode, uint8(28))
	}
	f.Add(probeWire("01", "000c0303 00010400"+hex4, "00"), uint8(0), uint8(0))
	f.Add(unhex("2b000000 12340906"), uint8(0), uint8(0))
	f.Add(unhex("60000000 00100040"+hex6+hex6+"2c000000 00000000 11000000 00000000"), uint8(1), uint8(0))

	f.Fuzz(func(t *testing.T, b []byte, mode, stripped uint8) {
		family := [...]Family{IPv4, IPv6}[mode&1]
		o := Options{Layout: Layout(mode >> 1 & 1), Lenient: mode&4 != 0, Class7: true}
		check := func(err error) {
			var p *Problem
			if errors.As(err, &p) && (p.Kind == "" || p.Offset < 0 || p.Offset > len(b)) {
				t.Fatalf("problem %+v in %d bytes", *p, len(b))
			}
		}
		var m, again Message
		err := m.Parse(family, b, o)
		check(err)
		if errors.Is(err, ErrDiscard) && !m.Extensions.IsZero() {
			t.Fatal("a discarded message kept its objects")
		}
		if out, appendErr := m.Append(nil, o); err == nil && appendErr == nil {
			if len(out)+family.HeaderLen() > family.MaxError() {
				t.Fatalf("built %d bytes", len(out))
			}
			o.Lenient = false
			same(t, nil, again.Parse(family, out, o))
		}
		if len(b) >= headerLen {
			check(m.ParseTail(family, b[0], b[1], b[headerLen:], int(stripped), int(b[5])*4, Options{Lenient: mode&4 != 0}))
		}

		var request, requestAgain ProbeRequest
		err = request.Parse(family, b)
		check(err)
		if out, appendErr := request.Append(nil); err == nil {
			same(t, nil, appendErr)
			same(t, nil, requestAgain.Parse(family, out))
			same(t, request, requestAgain)
		}
		var reply, replyAgain ProbeReply
		if reply.Parse(family, b) == nil {
			same(t, nil, replyAgain.Parse(family, reply.Append(nil)))
			same(t, reply, replyAgain)
		}
		if p, ok := ParsePacket(b); ok && len(p.Payload) > p.Length {
			t.Fatalf("%d bytes of payload in a packet of %d", len(p.Payload), p.Length)
		}
	})
}
