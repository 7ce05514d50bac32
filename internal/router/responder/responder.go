// Package responder makes the reply to an expired packet, a PROBE request or an
// underlay error, and extends the kernel's errors, from the router's state and
// the policy. It does no I/O of its own.
package responder

import (
	"errors"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// Routes is the routing table. See [netstate.Routes].
type Routes interface {
	Match(*netstate.Query) (*netstate.Route, error)
	Choose(*netstate.Query) (netstate.Path, bool)
	InboundSource() bool
	ReflectsMark(to netip.Addr) bool
	HasIPsec() bool
	Neighbor(link uint32, address netip.Addr) netstate.Neighbor
	Neighbors() ([]netstate.Neighbor, error)
}

// Bundles knows how bridges and bonds send.
type Bundles interface {
	// Member returns the one member that a packet for a MAC would leave a link by, or zero.
	Member(link uint32, mac, packet []byte) uint32
}

// NAT knows whether other software may translate a packet.
type NAT interface {
	Translates() (beforeRouting, afterRouting bool)
}

const errUnanswerable Refusal = "expired_unanswerable"

// Responder answers one packet at a time.
type Responder struct {
	Policy  *policy.Policy
	State   *netstate.State
	Routes  Routes
	Bundles Bundles
	NAT     NAT
	Remotes Remotes

	query          netstate.Query
	message, cause icmpext.Message
	buffer         []byte
	paths          []netstate.Path
	overlays       []uint32
	pages          pages
	told           told
	gateways       gateways
	sightings      sightings
}

// Answer returns the reply, which is valid until the next call.
func (r *Responder) Answer(t *Taken) (Reply, error) {
	switch t.Kind {
	case Probe:
		return r.answerProbe(t)
	case Underlay:
		return r.answerUnderlay(t)
	case Error:
		return r.replace(t)
	}
	return r.answerExpired(t)
}

func (r *Responder) answerExpired(t *Taken) (Reply, error) {
	quote, departure := t.Bytes, *t
	p, ok := icmpext.ParsePacket(quote)
	// SRv6 has wrapped the packet by the time that it is routed.
	if inside, wrapped := encap.InIP(&p); wrapped && t.Departure != 0 && p.Source.Is6() {
		quote, _ = packetIn(inside)
		if p, ok = icmpext.ParsePacket(quote); ok {
			setTTL(quote, 1)
		}
		departure.HasHopHash = false
	}
	if !ok || !answerable(&p) {
		return Reply{}, errUnanswerable
	}
	r.begin(icmpext.FamilyOf(p.Source), quote)

	vrf, arrival := r.vrfOf(t.Arrival), r.State.Links[r.arrivalOf(t)]
	var seen sighting
	if arrival != nil && (arrival.IsVRF() || arrival.Members != nil) {
		seen = r.sightings.take(quote, &p)
	}
	r.query = netstate.Query{Packet: p, Arrival: t.Arrival, VRF: vrf, Mark: t.Mark}
	if arrival != nil && arrival.IsVRF() { // it stands in for the interface by now
		arrival = r.linkIn(vrf, seen.arrival)
	}
	rule := r.Policy.Match(&p, r.arrivalAt(arrival, vrf))
	out, known := r.gateways.find(&departure, p.Destination)
	var route *netstate.Route
	if !known || rule != nil && rule.Reveal&policy.Multipath != 0 {
		var err error
		if route, err = r.Routes.Match(&r.query); t.Departure == 0 && errors.Is(err, netstate.ErrDropped) {
			return Reply{}, errUnanswerable
		} else if t.Departure == 0 {
			refuse(&r.message, err)
		}
	}
	if !known {
		out = r.wayOut(&departure, route)
		r.gateways.learn(&departure, out, p.Destination)
	}
	if rule != nil {
		r.revealAgain(rule, arrival, seen.member, out)
		r.listPaths(rule, route)
	}
	if err := r.encode(); err != nil {
		return Reply{}, err
	}
	reply := Reply{Message: r.buffer, Destination: p.Source, Link: vrf, Extended: r.quoteLength() != 0}
	if t.Mark != 0 && r.Routes.ReflectsMark(p.Source) {
		reply.Mark = t.Mark
	}
	reply.Source = r.source(arrival, &reply)
	return reply, nil
}

// arrivalOf returns zero where the kernel may have named the wrong interface.
func (r *Responder) arrivalOf(t *Taken) uint32 {
	if l := r.State.Links[t.Arrival]; t.InBridge && t.Departure == 0 && l != nil && l.Carries {
		return 0
	}
	return t.Arrival
}

func (r *Responder) vrfOf(link uint32) uint32 {
	if l := r.State.Links[link]; l != nil {
		return l.VRF
	}
	return 0
}

// linkIn returns an interface of a VRF, other than the VRF's own device, or nil.
func (r *Responder) linkIn(vrf, link uint32) *netstate.Link {
	if l := r.State.Links[link]; l != nil && l.VRF == vrf && !l.IsVRF() {
		return l
	}
	return nil
}

func (r *Responder) arrivalAt(link *netstate.Link, vrf uint32) (a policy.Arrival) {
	if link != nil {
		a.Interface = link.Name
	}
	a.VRF = r.State.NameOf(vrf)
	return a
}

// begin starts a Time Exceeded message.
func (r *Responder) begin(family icmpext.Family, quote []byte) {
	m := &r.message
	m.Family, m.Type, m.Code, m.Quote = family, family.TimeExceeded(), 0, quote
	m.Extensions.Reset()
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

// refuse turns m into the kernel's error for a packet that has no route, which
// goes before the one about its TTL.
func refuse(m *icmpext.Message, err error) {
	var v4, v6 uint8
	switch {
	case errors.Is(err, netstate.ErrNoRoute):
	case errors.Is(err, netstate.ErrUnreachable):
		v4 = 1
	case errors.Is(err, netstate.ErrProhibited):
		v4, v6 = 13, 1
	default:
		return
	}
	unreachable(m, v4, v6)
}

// unreachable makes m Destination Unreachable, with the code of its family.
func unreachable(m *icmpext.Message, v4, v6 uint8) {
	if m.Type, m.Code = 3, v4; m.Family == icmpext.IPv6 {
		m.Type, m.Code = 1, v6
	}
}
