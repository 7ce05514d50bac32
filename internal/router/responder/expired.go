package responder

import (
	"encoding/binary"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

const errUnanswerable Refusal = "expired_unanswerable"

// answerExpired makes Time Exceeded for a packet that the kernel has routed.
func (r *Responder) answerExpired(t *Taken) (Reply, error) {
	quote := t.Bytes
	p, ok := icmpext.ParsePacket(quote)
	if inside, _ := encap.InIP(&p); ok && t.Wrapped {
		quote, _ = packetIn(inside)
		if p, ok = icmpext.ParsePacket(quote); ok {
			setTTL(quote, 1)
		}
	}
	if !ok || !answerable(&p) {
		return Reply{}, errUnanswerable
	}
	r.begin(icmpext.FamilyOf(p.Source), quote)

	vrf, arrival := r.vrfOf(t.Arrival), r.State.Links[t.Arrival]
	var noted sighting
	if r.State.Rules.Selective || r.Firewall.MarksArrivals() || arrival != nil && arrival.Members != nil {
		noted = *r.sightings.slot(quote, &p) // it stays, in case the next packet looks the same
	}
	if arrival != nil && arrival.IsVRF() { // it stands in for the interface by now
		arrival = r.linkIn(vrf, noted.arrival)
	}
	r.query = netstate.Query{Packet: p, Arrival: t.Arrival, VRF: vrf, Mark: noted.mark}
	seen := routing{arrival, t.Departure, t.HopHash, t.HasHopHash, noted.markKnown || r.State.Rules.Marks == 0}
	if reply, ok := r.answerInnerSource(&seen, noted.member); ok {
		return reply, nil
	}
	if rule := r.Policy.Least(&p, r.arrivalAt(arrival, vrf)); rule != nil {
		out, route := r.routedWay(&seen, rule.Reveal&policy.Multipath != 0)
		r.revealCached(rule, arrival, noted.member, out)
		r.listPaths(rule, route)
	}
	if err := r.encode(); err != nil {
		return Reply{}, err
	}
	reply := r.replyAbout(&p, vrf)
	if noted.mark != 0 && r.Routes.ReflectsMark(p.Source) {
		reply.Mark = noted.mark
	}
	r.sendAsTheKernelWould(&reply, &p, arrival, t.Departure)
	return reply, nil
}

// replyAbout addresses the encoded message to a packet's source.
func (r *Responder) replyAbout(p *icmpext.Packet, vrf uint32) Reply {
	const precedence, typeOfService = 0xC0, 0x1E
	reply := Reply{Message: r.buffer, Destination: p.Source, Link: vrf, Extended: r.quoteLength() != 0}
	if p.Source.Is4() {
		reply.TOS = precedence | p.TrafficClass&typeOfService
	}
	return reply
}

// routedWay is wayOut, which it spares for a gateway that this batch has met.
func (r *Responder) routedWay(seen *routing, needsRoute bool) (way, *netstate.Route) {
	destination := r.query.Packet.Destination
	plain := !r.IPsec.Present && !r.chipMayForward(seen.arrival)
	if out, known := r.gateways.find(seen, destination); known && plain && !needsRoute {
		return out, nil
	}
	out, route := r.wayOut(seen)
	r.gateways.learn(seen, out, destination)
	return out, route
}

// sendAsTheKernelWould sets the source and the link of a reply about p, where
// they are not what a raw socket gets by default. Link holds the VRF so far.
func (r *Responder) sendAsTheKernelWould(reply *Reply, p *icmpext.Packet, arrival *netstate.Link, departure uint32) {
	sender := p.Source
	if arrival != nil && sender.Is4() && r.Routes.InboundSource() {
		if reply.Source = r.State.InboundSource4(arrival, sender); r.State.Rules.Selective {
			return // a rule may route by that source, which the look-up below lacks
		}
	}
	r.query = netstate.Query{Packet: icmpext.Packet{Destination: sender, Protocol: icmpext.FamilyOf(sender).ICMP(), TrafficClass: reply.TOS}, VRF: reply.Link, Mark: reply.Mark}
	back, err := r.Routes.Match(&r.query)
	if err != nil || len(back.Paths) == 0 {
		return
	}
	link := back.Paths[0].Link
	if len(back.Paths) > 1 {
		if path, ok := r.pathBack(p, reply.Mark, departure); ok && slices.Contains(back.Paths, path) {
			link, reply.Link = path.Link, path.Link
		}
	}
	if arrival != nil && sender.Is6() && !back.Source.IsValid() {
		reply.Source = r.State.InboundSource6(arrival, r.State.Links[link], sender)
	}
}

// pathBack picks among equal-cost ways back. The kernel does so by the hash of
// the expired packet, which is that of a packet in the other direction, unless
// it reuses a hash that the packet came with.
func (r *Responder) pathBack(p *icmpext.Packet, mark, departure uint32) (netstate.Path, bool) {
	reverse := icmpext.Packet{Source: p.Destination, Destination: p.Source, Protocol: p.Protocol}
	if len(p.Payload) >= 4 {
		reverse.Payload = append(append(r.ports[:0], p.Payload[2:4]...), p.Payload[:2]...)
	}
	r.query = netstate.Query{Packet: reverse, Arrival: departure, Mark: mark}
	if p.Source.Is6() {
		r.query.FlowLabel = binary.BigEndian.Uint32(r.message.Quote) & 0xFFFFF
	}
	return r.Routes.Pick(&r.query)
}

// answerable applies the kernel's own rules on when to send no error.
func answerable(p *icmpext.Packet) bool {
	family := icmpext.FamilyOf(p.Source)
	if p.LaterFragment || !p.Source.IsGlobalUnicast() || !p.Destination.IsGlobalUnicast() {
		return false
	}
	if p.Protocol != family.ICMP() {
		return true
	}
	return len(p.Payload) > 0 && (family == icmpext.IPv4 && p.Payload[0] == 8 || family == icmpext.IPv6 && p.Payload[0] >= 128)
}
