package trace

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
)

func testFlow(p Protocol, n byte) *flow {
	return &flow{
		protocol: p,
		source:   netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), 40000+uint16(n)),
		target:   netip.AddrPortFrom(scriptTarget, 33434),
		nonce:    [6]byte{n, 2, 3, 4, 5, 6},
	}
}

func TestErrorsAreMatchedToTheirFlow(t *testing.T) {
	for _, p := range []Protocol{UDP, ICMP, TCP} {
		f := testFlow(p, 1)
		e := queuedError{from: netip.MustParseAddr("192.0.2.2"), to: f.target, typ: 11, tail: f.probe(7)[:8]}
		if r := f.readError(e); r == nil || r.id != 7 {
			t.Errorf("%s: got %+v, want probe 7", p, r)
		}
		if testFlow(p, 3).readError(e) != nil {
			t.Errorf("%s: another trace took the reply", p)
		}
		if e.code = 1; f.readError(e) != nil {
			t.Errorf("%s: a reassembly timeout passed for a hop", p)
		}
	}
}

func TestShortUDPQuoteIsAnonymous(t *testing.T) {
	f := testFlow(UDP, 1)
	for _, tail := range [][]byte{nil, make([]byte, 100), f.probe(7)[:4]} {
		if r := f.readError(queuedError{to: f.target, typ: 11, tail: tail}); r == nil || r.id != anonymous {
			t.Errorf("tail %x: got %+v", tail, r)
		}
	}
}

func TestUnreadableExtensionKeepsTheHop(t *testing.T) {
	f := testFlow(UDP, 1)
	extension := []byte{0x20, 0, 0, 0, 0, 0, 2, 8} // an object of length 0
	be.PutUint16(extension[2:], icmpext.Checksum(extension))
	tail := append(make([]byte, 100), extension...)
	copy(tail, f.probe(7))
	r := f.readError(queuedError{to: f.target, typ: 11, tail: tail, offset: 100})
	if r == nil || r.discard || r.responder.Unreadable == "" {
		t.Errorf("got %+v", r)
	}
}

func TestEchoChecksumIsConstant(t *testing.T) {
	f := testFlow(ICMP, 1)
	if a, b := f.probe(1), f.probe(999); be.Uint16(a[2:]) != be.Uint16(b[2:]) || icmpext.Checksum(b) != 0 {
		t.Errorf("probes %x and %x", a, b)
	}
}

func FuzzWholeError(f *testing.F) {
	header := []byte{11, 0, 0, 0, 0, 0, 0, 0, 0x45, 0, 0, 60, 0, 0, 0, 0, 1, protocolUDP, 0, 0, 192, 0, 2, 1, 192, 0, 2, 99}
	f.Add(slices.Concat(header, []byte{0x9c, 0x41, 0x82, 0x9a, 0, 40, 1, 1}, testFlow(UDP, 1).probe(7)))
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, target := range []netip.Addr{scriptTarget, netip.IPv6Loopback()} {
			flows := []*flow{testFlow(UDP, 1), testFlow(UDP, 1), testFlow(ICMP, 1), testFlow(TCP, 1)}
			flows[0].key = make([]byte, 32)
			for _, flow := range flows {
				flow.target = netip.AddrPortFrom(target, flow.target.Port())
				if r := flow.readWholeError(target, target, b); r != nil && !r.discard && r.responder.Reason() == icmpext.NotAnError {
					t.Errorf("%x passed for an error", b)
				}
			}
		}
	})
}
