package responder

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

// IP protocol numbers.
const (
	ipv4InIP, tcp, udp, ipv6InIP, routing, gre, ethernetInIP = 4, 6, 17, 41, 43, 47, 143
)

const etherTypeBridged = 0x6558

// entrance is how a quoted packet got into the underlay.
type entrance struct {
	inner []byte
	// overlays are the VRFs that it may have come from.
	overlays []uint32
	// toward is the address that the outer packet set out for.
	toward netip.Addr
	// relays is set where the kernel passes on "too big" by itself.
	relays bool
}

// entranceOf finds the tunnel of this router's that made a quoted packet.
func (r *Responder) entranceOf(quote []byte, outer *icmpext.Packet) (entrance, error) {
	e := entrance{toward: outer.Destination, overlays: r.overlays[:0]}
	defer func() { r.overlays = e.overlays }()
	if outer.LaterFragment {
		return e, errNoTunnel
	}
	err := error(errNoTunnel)
	for _, l := range r.State.Tunnels {
		inner, fault := unwrap(outer, l.Tunnel.Marking)
		if fault == errNoTunnel || !r.reaches(l, outer) {
			continue
		}
		e.inner, err = inner, fault.orNil()
		e.relays = l.Tunnel.Encapsulation == netstate.IPinIP && outer.Source.Is6()
		e.addOverlays(l.Tunnel.Overlays...)
	}
	if e.inner == nil && outer.Source.Is6() && (outer.Protocol == ipv4InIP || outer.Protocol == ipv6InIP) {
		err = r.enterSRv6(&e, quote, outer)
	}
	return e, err
}

func (r Refusal) orNil() error {
	if r == "" {
		return nil
	}
	return r
}

func (e *entrance) addOverlays(vrfs ...uint32) {
	for _, vrf := range vrfs {
		if !slices.Contains(e.overlays, vrf) {
			e.overlays = append(e.overlays, vrf)
		}
	}
}

// reaches reports whether a tunnel runs between the packet's addresses.
func (r *Responder) reaches(l *netstate.Link, outer *icmpext.Packet) bool {
	t := l.Tunnel
	return (!t.Local.IsValid() || t.Local == outer.Source) &&
		(t.Remote == outer.Destination || t.Encapsulation == netstate.VXLAN && r.Routes.HasRemote(l.Index, outer.Destination))
}

// enterSRv6 looks in every VRF for a route that sends the inner packet to the
// outer one's last segment. That segment tells tenants with one prefix apart.
func (r *Responder) enterSRv6(e *entrance, quote []byte, outer *icmpext.Packet) error {
	inner, ok := icmpext.ParsePacket(outer.Payload)
	if !ok {
		return errShortQuote
	}
	last := outer.Destination
	if header := quote[40:]; quote[6] == routing && len(header) >= 8+16 {
		last = netip.AddrFrom16([16]byte(header[8:]))
	}
	look := func(vrf uint32) {
		r.query = netstate.Query{Packet: icmpext.Packet{Destination: inner.Destination}, VRF: vrf}
		route, err := r.Routes.Match(&r.query)
		for i := 0; err == nil && i < len(route.Paths); i++ {
			if p := &route.Paths[i]; p.LastSegment == last {
				e.inner, e.toward = outer.Payload, p.FirstSegment
				e.addOverlays(vrf)
			}
		}
	}
	look(0)
	for _, vrf := range r.State.VRFs {
		look(vrf)
	}
	if e.inner == nil {
		return errNoTunnel
	}
	return nil
}

// unwrap returns the IP packet inside another, if that one bears the marking.
func unwrap(outer *icmpext.Packet, m netstate.Marking) ([]byte, Refusal) {
	b, be := outer.Payload, binary.BigEndian
	switch m.Encapsulation {
	case netstate.IPinIP:
		if outer.Protocol == ipv4InIP || outer.Protocol == ipv6InIP {
			return b, ""
		}
	case netstate.GRE, netstate.GRETAP:
		if outer.Protocol == gre {
			return unwrapGRE(b, m)
		}
	default:
		const headers = 8 + 8 // UDP, and the fixed part of VXLAN or GENEVE
		if outer.Protocol == udp && len(b) < headers {
			return nil, errShortQuote
		}
		if outer.Protocol != udp || be.Uint16(b[2:]) != m.Port || be.Uint32(b[12:])>>8 != m.ID {
			break
		}
		if m.Encapsulation == netstate.VXLAN {
			return payloadOf(etherTypeBridged, b, headers)
		}
		return payloadOf(be.Uint16(b[10:]), b, headers+4*int(b[8]&0x3F))
	}
	return nil, errNoTunnel
}

func unwrapGRE(b []byte, m netstate.Marking) ([]byte, Refusal) {
	const hasChecksum, hasKey, hasSequence = 0x80, 0x20, 0x10
	if len(b) < 12 {
		return nil, errShortQuote
	}
	at, key, etherType := 4, uint32(0), binary.BigEndian.Uint16(b[2:])
	for _, field := range [...]byte{hasChecksum, hasKey, hasSequence} {
		if b[0]&field == 0 {
			continue
		}
		if field == hasKey {
			key = binary.BigEndian.Uint32(b[at:])
		}
		at += 4
	}
	if key != m.ID || (etherType == etherTypeBridged) != (m.Encapsulation == netstate.GRETAP) {
		return nil, errNoTunnel
	}
	return payloadOf(etherType, b, at)
}

// payloadOf returns the IP packet that starts at b[at], or follows the Ethernet
// header and VLAN tags there.
func payloadOf(etherType uint16, b []byte, at int) ([]byte, Refusal) {
	for at <= len(b) {
		switch etherType {
		case 0x0800, 0x86DD:
			return b[at:], ""
		case etherTypeBridged:
			at += 14
		case 0x8100, 0x88A8:
			at += 4
		default:
			return nil, errInner
		}
		if at <= len(b) {
			etherType = binary.BigEndian.Uint16(b[at-2:])
		}
	}
	return nil, errShortQuote
}
