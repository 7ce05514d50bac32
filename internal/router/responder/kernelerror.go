package responder

import (
	"encoding/binary"
	"slices"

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
	reply := Reply{Message: outer.Payload, Source: outer.Source, Destination: outer.Destination, Link: r.vrfOf(t.Departure), Mark: t.Mark, TOS: outer.TrafficClass, TTL: outer.TTL}
	vrf, leaked := r.leakedFrom(&reply, t.Departure)
	seen, member, ok := r.recall(&outer, reply.Link)
	if leaked { // whose rules apply is not certain
		reply.Link = vrf
		return reply, nil
	}
	if ok {
		if inner, ok := r.answerInnerSource(&seen, member); ok {
			return inner, nil
		}
		if reply.Extended = r.extend(&seen, member); reply.Extended {
			reply.Message = r.buffer
		}
	}
	// A source or a hash of ours could route it another way. IPsec needs the route that it was given.
	if !t.ForIPsec {
		reply.Link = t.Departure
	}
	return reply, nil
}

// leakedFrom finds a VRF that routes an error by a link, where the link's own does not.
func (r *Responder) leakedFrom(reply *Reply, link uint32) (vrf uint32, leaked bool) {
	routes := func(vrf uint32) bool {
		r.query = netstate.Query{Packet: icmpext.Packet{Destination: reply.Destination}, VRF: vrf, Mark: reply.Mark}
		route, err := r.Routes.Match(&r.query)
		return err == nil && slices.ContainsFunc(route.Paths, func(p netstate.Path) bool { return p.Link == link })
	}
	if r.State.VRFs == nil || routes(r.vrfOf(link)) {
		return 0, false
	}
	if i := slices.IndexFunc(r.State.VRFs, routes); i >= 0 {
		return r.State.VRFs[i], true
	}
	return 0, routes(0)
}

// recall makes an error of the kernel's the message, and the packet that it
// quotes the query. It returns what was noted of that packet's way.
func (r *Responder) recall(outer *icmpext.Packet, vrf uint32) (seen routing, member uint32, ok bool) {
	m := &r.message
	if m.Parse(icmpext.FamilyOf(outer.Source), outer.Payload, r.Policy.Wire) != nil || !m.Extensions.Underlay.IsZero() {
		return seen, 0, false
	}
	p, ok := icmpext.ParsePacket(m.Quote)
	if !ok || p.Source != outer.Destination {
		return seen, 0, false
	}
	// Of a translated packet, only what was noted before NAT is found.
	noted := r.sightings.take(m.Quote, &p)
	if noted.ttl == 1 && p.TTL == 2 {
		undoRaise(m, outer.Payload)
	}
	if noted.arrival != 0 && r.vrfOf(noted.arrival) != vrf {
		return seen, 0, false // by a leaked route, so another VRF's rules would apply
	}
	arrival := r.linkIn(vrf, noted.arrival)
	if arrival == nil {
		noted = sighting{}
	}
	r.query = netstate.Query{Packet: p, VRF: vrf, Mark: noted.mark, Fragment: isFragment(m.Quote)}
	if noted.markKnown {
		r.query.Arrival = noted.arrival
	}
	return routing{arrival: arrival, departure: noted.departure, asRouted: noted.markKnown || !r.Firewall.NAT && !r.State.Rules.Selective}, noted.member, true
}

// extend reports whether it has added objects. The type, code, MTU and pointer
// stay as they are, and so does any object that the error has already.
func (r *Responder) extend(seen *routing, member uint32) bool {
	m, rule := &r.message, r.Policy.Least(&r.query.Packet, r.arrivalAt(seen.arrival, r.query.VRF))
	if rule == nil {
		return false
	}
	out, route := r.wayOut(seen)
	if m.Reason() == icmpext.HostUnreachable && seen.departure == 0 && !r.unresolved(out) {
		out = way{} // the error comes seconds after its packet, and the route may be a new one
	}
	r.reveal(rule, seen.arrival, member, out)
	if m.Reason() == icmpext.TimeExceeded && m.Extensions.Multipath.IsZero() {
		r.listPaths(rule, route)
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

// undoRaise makes an error about a packet whose TTL the rules had raised into
// the one that the kernel would have sent. It changes the message's bytes too.
func undoRaise(m *icmpext.Message, raw []byte) {
	setTTL(m.Quote, 1) // the ICMPv4 checksum holds, as the quoted header's sum does
	// The kernel checks the TTL before the MTU.
	if m.Family == icmpext.IPv4 && m.Reason() == icmpext.TooBig {
		m.Type, m.Code, m.MTU = m.Family.TimeExceeded(), 0, 0
		copy(raw, []byte{m.Type, 0, 0, 0, 0, raw[5], 0, 0})
		binary.BigEndian.PutUint16(raw[2:], icmpext.Checksum(raw))
	}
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
