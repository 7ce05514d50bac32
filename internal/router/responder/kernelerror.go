package responder

import (
	"encoding/binary"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

const errUnreadable Refusal = "error_unreadable"

// replace returns an error of the kernel's with objects added, or else as it is.
func (r *Responder) replace(t *Taken) (Reply, error) {
	outer, ok := icmpext.ParsePacket(t.Bytes)
	if !ok || len(outer.Payload) < 8 {
		return Reply{}, errUnreadable
	}
	reply := Reply{Message: outer.Payload, Source: outer.Source, Destination: outer.Destination, Link: r.vrfOf(t.Departure), Mark: t.Mark, TOS: outer.TrafficClass}
	if reply.Extended = r.extend(&outer, reply.Link); reply.Extended {
		reply.Message = r.buffer
	}
	// The kernel routed its IPv4 error before it had a source for a rule to match.
	if outer.Source.Is4() && r.State.PolicyRouted || outer.Source.Is6() && outer.Source.IsLinkLocalUnicast() {
		reply.Link = t.Departure
	}
	return reply, nil
}

// extend reports whether it has added objects. The type, code, MTU and pointer
// stay as they are, and so does any object that the error has already.
func (r *Responder) extend(outer *icmpext.Packet, vrf uint32) bool {
	m := &r.message
	if m.Parse(icmpext.FamilyOf(outer.Source), outer.Payload, r.Policy.Wire) != nil || !m.Extensions.Underlay.IsZero() {
		return false
	}
	p, ok := icmpext.ParsePacket(m.Quote)
	if !ok || p.Source != outer.Destination {
		return false
	}
	// A translated packet was noted as it became, and so is not found.
	seen := r.sightings.take(m.Quote, &p)
	arrival := r.linkIn(vrf, seen.arrival)
	if arrival == nil {
		seen = sighting{}
	}
	// Undo what the rules did.
	if seen.ttl == 1 && p.TTL == 2 {
		setTTL(m.Quote, 1) // the ICMPv4 checksum holds, as the quoted header's sum does
	}
	rule := r.Policy.Least(&p, r.arrivalAt(arrival, vrf))
	if rule.Silent() {
		return false
	}

	r.query = netstate.Query{Packet: p, Arrival: seen.arrival, VRF: vrf, Mark: seen.mark, Fragment: isFragment(m.Quote)}
	var route *netstate.Route
	if arrival != nil || r.routedByDestination() {
		route, _ = r.Routes.Match(&r.query) // with no route there is no way out
	}
	out := r.wayOut(&Taken{Departure: seen.departure}, route)
	if m.Reason() == icmpext.HostUnreachable && seen.departure == 0 && !r.unresolved(out) {
		out = way{} // the error comes seconds after its packet, and the route may be a new one
	}
	r.reveal(&rule, arrival, seen.member, out)
	if m.Reason() == icmpext.TimeExceeded && m.Extensions.Multipath.IsZero() {
		r.listPaths(&rule, route)
	}
	return !m.Extensions.IsZero() && r.encode() == nil
}

func isFragment(header []byte) bool {
	const moreFragments, fragmentHeader = 0x20, 44
	if header[0]>>4 == 6 {
		return header[6] == fragmentHeader
	}
	return header[6]&moreFragments != 0
}

// routedByDestination reports whether a quote alone tells a packet's route.
func (r *Responder) routedByDestination() bool {
	translated, _ := r.NAT.Translates()
	return !translated && !r.State.PolicyRouted
}

func (r *Responder) unresolved(out way) bool {
	if !out.neighbor.IsValid() {
		return false
	}
	state := r.Routes.Neighbor(out.link, out.neighbor).State
	return state == icmpext.StateFailed || state == icmpext.StateIncomplete
}

// setTTL rewrites the header that b starts with.
func setTTL(b []byte, ttl uint8) {
	if b[0]>>4 == 6 {
		b[7] = ttl
		return
	}
	b[8], b[10], b[11] = ttl, 0, 0
	binary.BigEndian.PutUint16(b[10:], icmpext.Checksum(b[:min(len(b), int(b[0]&15)*4)]))
}
