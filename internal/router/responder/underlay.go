package responder

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

const (
	errBadError     Refusal = "underlay_damaged_or_forbidden"
	errNotBelieved  Refusal = "underlay_source_refused"
	errOverlaySide  Refusal = "underlay_from_overlay_side"
	errNoTunnel     Refusal = "underlay_not_our_tunnel"
	errWhichTenant  Refusal = "underlay_tenant_unknown"
	errKernelRelays Refusal = "underlay_left_to_kernel"
	errShortQuote   Refusal = "underlay_quote_too_short"
	errInner        Refusal = "underlay_inner_unanswerable"
	errNoRule       Refusal = "underlay_not_revealed"
)

// answerUnderlay turns an underlay router's error about a tunnel packet into
// one for the source of the packet inside.
func (r *Responder) answerUnderlay(t *Taken) (Reply, error) {
	p, ok := icmpext.ParsePacket(t.Bytes)
	if !ok || p.Length > len(t.Bytes) || !intact(&p) {
		return Reply{}, errBadError
	}
	cause := &r.cause
	err := cause.Parse(icmpext.FamilyOf(p.Source), p.Payload, icmpext.Options{UnderlayClass: r.Policy.Wire.UnderlayClass, Lenient: true})
	if mayHoldUnderlay(cause, err) {
		return Reply{}, errBadError
	}
	if !r.Policy.Underlay.From.Contain(p.Source) {
		return Reply{}, errNotBelieved
	}
	outer, ok := icmpext.ParsePacket(cause.Quote)
	if !ok {
		return Reply{}, errShortQuote
	}
	underlay := r.vrfOf(t.Arrival)
	if outer.Source != p.Destination || !r.State.Owns(underlay, outer.Source) {
		return Reply{}, errNoTunnel
	}
	e, err := r.entranceOf(&quoted{cause.Quote, outer, underlay})
	if err != nil {
		return Reply{}, err
	}
	if !r.cameFromUnderlay(t, &p, &e) {
		return Reply{}, errOverlaySide
	}
	inner, ok := icmpext.ParsePacket(e.inner)
	tooBig := cause.Reason() == icmpext.TooBig
	switch {
	case !ok || len(inner.Payload) < 8:
		return Reply{}, errShortQuote
	case tooBig && e.relays:
		return Reply{}, errKernelRelays
	case !answerable(&inner) || !r.translate(cause, e.inner, outer.Length-inner.Length):
		return Reply{}, errInner
	}
	vrf, arrival, ok := r.tenantOf(&e, &inner)
	if !ok {
		return Reply{}, errWhichTenant
	}
	rule := r.Policy.Match(&inner, r.arrivalAt(arrival, vrf))
	if rule == nil || rule.Reveal&policy.Underlay == 0 {
		return Reply{}, errNoRule
	}
	r.query = netstate.Query{Packet: inner, VRF: vrf}
	if err := r.encodeUnderlay(rule, p.Source); err != nil {
		return Reply{}, err
	}
	return Reply{Message: r.buffer, Destination: inner.Source, Link: vrf, Extended: true, Final: !tooBig}, nil
}

// mayHoldUnderlay reports whether a parsed error has an underlay object, or is
// too damaged to tell. Such an error begets no other (section 3.3.4).
func mayHoldUnderlay(m *icmpext.Message, err error) bool {
	if problem, ok := errors.AsType[*icmpext.Problem](err); err != nil && (!ok || errors.Is(err, icmpext.ErrDiscard) || problem.Kind == "underlay-empty") {
		return true
	}
	return !m.Extensions.Underlay.IsZero()
}

// tenantOf returns the VRF that a tunnelled packet came from, and its arrival
// interface if that was noted.
func (r *Responder) tenantOf(e *entrance, inner *icmpext.Packet) (vrf uint32, arrival *netstate.Link, ok bool) {
	// The note outranks the tunnel, because a route may lead from one VRF into another's tunnel.
	noted := r.sightings.take(e.inner, inner).arrival
	if arrival = r.linkIn(r.vrfOf(noted), noted); arrival != nil && len(e.overlays) > 0 {
		return arrival.VRF, arrival, true
	}
	if len(e.overlays) != 1 {
		return 0, nil, false
	}
	return e.overlays[0], nil, true
}

// cameFromUnderlay reports whether an error arrived on a way to the tunnel's
// far end. No interface of the overlay side is one.
func (r *Responder) cameFromUnderlay(t *Taken, p *icmpext.Packet, e *entrance) bool {
	link, vrf := t.Arrival, r.vrfOf(t.Arrival)
	if link == vrf { // the VRF's device stands in for the interface by now
		if link = r.sightings.take(t.Bytes, p).arrival; link == 0 {
			return !slices.Contains(e.overlays, vrf)
		}
	}
	r.query = netstate.Query{Packet: icmpext.Packet{Destination: e.toward}, VRF: vrf}
	route, err := r.Routes.Match(&r.query)
	return err == nil && slices.ContainsFunc(route.Paths, func(p netstate.Path) bool { return p.Link == link })
}

// translate starts the overlay's error, and reports false if there is none.
// It is never Port Unreachable, which a tracer would take for arrival.
func (r *Responder) translate(cause *icmpext.Message, quote []byte, overhead int) bool {
	m, family := &r.message, icmpext.Family(quote[0]>>4)
	r.begin(family, quote)
	switch cause.Reason() {
	case icmpext.TimeExceeded:
	case icmpext.ReassemblyTimeout, icmpext.ParameterProblem:
		return false
	case icmpext.Prohibited:
		unreachable(m, 13, 1)
	case icmpext.TooBig:
		mtu := int(cause.MTU) - overhead
		m.MTU = uint32(mtu)
		if family == icmpext.IPv6 {
			m.Type = 2
			return mtu >= 1280
		}
		const dontFragment = 0x40
		m.Type, m.Code = 3, 4
		return mtu >= 68 && quote[6]&dontFragment != 0
	default:
		unreachable(m, 1, 3)
	}
	return true
}

// passOn returns what the policy lets through of an underlay router's objects.
func (r *Responder) passOn(rule *policy.Rule, from netip.Addr) (u icmpext.Router) {
	said, objects := &r.cause.Extensions.Router, r.Policy.Underlay.Objects
	if said.IsZero() {
		return icmpext.Router{Incoming: conceal(icmpext.Interface{Address: from}, rule.Fields)}
	}
	node := icmpext.Interface{Address: from}
	if objects&policy.NodeObject != 0 {
		node = icmpext.Interface{Name: said.Node.Name, Address: cmp.Or(said.Node.Address, from)}
	}
	node = conceal(node, rule.Fields)
	u.Node = icmpext.Node{Name: node.Name, Address: node.Address}
	shown := func(i icmpext.Interface) bool {
		return objects&policy.InterfaceObjects != 0 && !rule.Hides(i.Name.String())
	}
	pass := func(i icmpext.Interface) icmpext.Interface {
		if !shown(i) {
			return icmpext.Interface{}
		}
		return conceal(i, rule.Fields)
	}
	if shown(said.Incoming) {
		u.Incoming, u.IncomingSub = pass(said.Incoming), pass(said.IncomingSub)
	}
	if shown(said.Outgoing) {
		u.Outgoing, u.OutgoingSub, u.NextHop = pass(said.Outgoing), pass(said.OutgoingSub), pass(said.NextHop)
	}
	if objects&policy.MPLSObject != 0 {
		u.MPLS = said.MPLS
	}
	return u
}

// encodeUnderlay writes the message, leaving out the least telling objects
// until it keeps to the size limits.
func (r *Responder) encodeUnderlay(rule *policy.Rule, from netip.Addr) (err error) {
	m := &r.message
	if m.Family == icmpext.IPv6 && m.Reason() == icmpext.TooBig { // it has no room for objects
		return r.encode()
	}
	// The head-end's message borrows the labels, so it must not reuse their memory.
	defer func() { m.Extensions.Underlay = icmpext.Router{} }()
	u := &m.Extensions.Underlay
	if *u = r.passOn(rule, from); u.Node == (icmpext.Node{}) && !u.Incoming.Address.IsValid() {
		return errNoRule
	}
	r.revealNode(rule)
	for _, leaveOut := range []func(){
		func() {},
		func() { u.MPLS = nil },
		func() { *u = icmpext.Router{Node: u.Node, Incoming: u.Incoming} },
		func() { *u = icmpext.Router{Node: u.Node} },
		func() { u.Node.Name = icmpext.Name{} },
	} {
		if leaveOut(); !u.IsZero() && r.payloadFits(u) && r.encode() == nil {
			return nil
		}
	}
	return errNoRule
}

func (r *Responder) payloadFits(u *icmpext.Router) bool {
	const around = 8 + 128 + 4 + 4 // the ICMP header, the least quote, and two more headers
	alone := icmpext.Message{Family: icmpext.IPv6, Type: icmpext.IPv6.TimeExceeded(), Extensions: icmpext.Extensions{Underlay: *u}}
	b, err := alone.Append(r.buffer[:0], r.Policy.Wire)
	return err == nil && len(b)-around <= int(r.Policy.Underlay.MaxPayload)
}
