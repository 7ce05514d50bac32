package encap

import (
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
)

// Headers is what a packet's IP headers say beyond [icmpext.Packet].
type Headers struct {
	// Origin and Final are the addresses that an upper layer's checksum covers
	// (RFC 8200 section 8.1). Final is zero after a routing header of an unknown type.
	Origin, Final netip.Addr
	// Segmented is set where there is an SRv6 routing header.
	Segmented bool
	// MoreFragments is set where the rest of the packet travels apart.
	MoreFragments bool
}

// HeadersOf reads the headers of p, which was parsed from b.
func HeadersOf(b []byte, p *icmpext.Packet) Headers {
	const hopByHop, routing, fragment, authentication, destination = 0, 43, 44, 51, 60
	h := Headers{Origin: p.Source, Final: p.Destination}
	if p.Source.Is4() {
		h.MoreFragments = b[6]&0x20 != 0
		return h
	}
	for kind, rest := b[6], b[40:]; len(rest) >= 8; {
		size := (int(rest[1]) + 1) * 8
		switch header := rest[:min(size, len(rest))]; kind {
		case hopByHop:
		case routing:
			h.route(header)
		case destination:
			h.homeAddress(header[2:])
		case authentication:
			size = (int(rest[1]) + 2) * 4
		case fragment:
			size, h.MoreFragments = 8, rest[3]&1 != 0
		default:
			return h
		}
		kind, rest = rest[0], rest[min(size, len(rest)):]
	}
	return h
}

func (h *Headers) route(header []byte) {
	const sourceRoute, mobility, lowPower, segments = 0, 2, 3, 4
	kind, left, list := header[2], header[3], header[8:]
	h.Segmented = h.Segmented || kind == segments
	// RFC 6554 leaves out the bytes that the last address shares with the destination.
	shared, padding := int(header[4]&15), int(header[5]>>4)
	switch {
	case left == 0:
	case kind == segments && len(list) >= 16: // listed from last to first
		h.Final = netip.AddrFrom16([16]byte(list))
	case (kind == sourceRoute || kind == mobility) && len(list) >= 16:
		h.Final = netip.AddrFrom16([16]byte(list[len(list)-16:]))
	case kind == lowPower && len(list) >= 16-shared+padding:
		final := h.Final.As16()
		copy(final[shared:], list[len(list)-padding-(16-shared):])
		h.Final = netip.AddrFrom16(final)
	default:
		h.Final = netip.Addr{}
	}
}

// homeAddress looks among destination options for a mobile node's (RFC 6275).
func (h *Headers) homeAddress(options []byte) {
	const pad1, home = 0, 201
	for len(options) >= 2+16 {
		size := 2 + int(options[1])
		switch options[0] {
		case pad1:
			size = 1
		case home:
			h.Origin = netip.AddrFrom16([16]byte(options[2:]))
		}
		options = options[min(size, len(options)):]
	}
}
