// Package responder makes the reply to an expired packet, a PROBE request or an
// underlay error from the router's
// state and the policy. It does no I/O of its own.
package responder

import (
	"cmp"
	"errors"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/netstate"
	"github.com/whichhop/whichhop/internal/policy"
)

// Kind is why a packet was handed over. It starts the names of its counters.
type Kind string

// The kinds.
const (
	Expired  Kind = "expired"
	Probe    Kind = "probe"
	Underlay Kind = "underlay"
)

// Taken is a packet that the kernel has handed over.
type Taken struct {
	Kind          Kind
	Bytes         []byte
	Arrival, Mark uint32
	// Departure is the interface that the kernel routed the packet to, or zero
	// if the packet was taken before routing.
	Departure uint32
	// HopHash is the kernel's hash of the next hop, where HasHopHash is set.
	HopHash    uint32
	HasHopHash bool
}

// Reply is an ICMP message to send. Without a source, the kernel picks one.
type Reply struct {
	Message             []byte
	Source, Destination netip.Addr
	// Link is the interface to send by, for link-local addresses.
	Link uint32
}

// Routes is the routing table. See [netstate.Routes].
type Routes interface {
	Match(*netstate.Query) (*netstate.Route, error)
	Choose(*netstate.Query) (netstate.Path, bool)
	InboundSource() bool
	HasRemote(link uint32, remote netip.Addr) bool
	NeighborState(link uint32, address netip.Addr) icmpext.State
	Neighbors() ([]netstate.Neighbor, error)
}

// Refusal is the reason why a packet gets no reply. It names a counter.
type Refusal string

func (r Refusal) Error() string { return string(r) }

const errUnanswerable Refusal = "expired_unanswerable"

// Responder answers one packet at a time.
type Responder struct {
	Policy *policy.Policy
	State  *netstate.State
	Routes Routes

	query          netstate.Query
	message, cause icmpext.Message
	buffer         []byte
	paths          []netstate.Path
	pages          pages
}

// Answer returns the reply, which is valid until the next call.
func (r *Responder) Answer(e *Taken) (Reply, error) {
	switch e.Kind {
	case Probe:
		return r.answerProbe(e)
	case Underlay:
		return r.answerUnderlay(e)
	}
	p, ok := icmpext.ParsePacket(e.Bytes)
	if !ok || !answerable(&p) {
		return Reply{}, errUnanswerable
	}
	r.begin(icmpext.FamilyOf(p.Source), e.Bytes)

	r.query = netstate.Query{Packet: p, Arrival: e.Arrival, Mark: e.Mark}
	route, err := r.Routes.Match(&r.query)
	if e.Departure == 0 && errors.Is(err, netstate.ErrDropped) {
		return Reply{}, errUnanswerable
	}
	arrival := r.State.Links[e.Arrival]
	if refused := e.Departure == 0 && refuse(&r.message, err); !refused && arrival != nil {
		if rule := r.Policy.Match(&p, arrival.Name); rule != nil {
			r.reveal(rule, arrival, r.wayOut(e, route))
			r.listPaths(rule, route)
		}
	}
	if err := r.encode(); err != nil {
		return Reply{}, err
	}
	return Reply{Message: r.buffer, Source: r.source(arrival, p.Source), Destination: p.Source}, nil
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
func refuse(m *icmpext.Message, err error) bool {
	var v4, v6 uint8
	switch {
	case errors.Is(err, netstate.ErrNoRoute):
	case errors.Is(err, netstate.ErrUnreachable):
		v4 = 1
	case errors.Is(err, netstate.ErrProhibited):
		v4, v6 = 13, 1
	default:
		return false
	}
	unreachable(m, v4, v6)
	return true
}

// unreachable makes m Destination Unreachable, with the code of its family.
func unreachable(m *icmpext.Message, v4, v6 uint8) {
	if m.Type, m.Code = 3, v4; m.Family == icmpext.IPv6 {
		m.Type, m.Code = 1, v6
	}
}

func (r *Responder) revealNode(rule *policy.Rule) {
	if rule.Reveal&policy.Node != 0 {
		name := icmpext.NameOf(cmp.Or(r.Policy.NodeName, r.State.Hostname))
		node := conceal(icmpext.Interface{Name: name, Address: r.nodeAddress(r.query.Packet.Source)}, rule.Fields)
		r.message.Extensions.Node = icmpext.Node{Name: node.Name, Address: node.Address}
	}
}

func (r *Responder) reveal(rule *policy.Rule, arrival *netstate.Link, out way) {
	x, source := &r.message.Extensions, r.query.Packet.Source
	r.revealNode(rule)
	if rule.Reveal&policy.Incoming != 0 {
		x.Incoming = conceal(describe(arrival, source), rule.Fields)
	}
	if link := r.State.Links[out.link]; link != nil && rule.Reveal&policy.Outgoing != 0 {
		x.Outgoing = conceal(describe(link, cmp.Or(out.nextHop, r.query.Packet.Destination)), rule.Fields)
	}
	if rule.Reveal&policy.NextHop != 0 {
		x.NextHop = conceal(icmpext.Interface{Address: out.nextHop}, rule.Fields)
	}
}

func describe(l *netstate.Link, peer netip.Addr) icmpext.Interface {
	return icmpext.Interface{Index: l.Index, Address: nearest(l.Addresses, peer), Name: icmpext.NameOf(l.Name), MTU: l.MTU}
}

func conceal(i icmpext.Interface, fields policy.Fields) (shown icmpext.Interface) {
	if fields&policy.Index != 0 {
		shown.Index = i.Index
	}
	if fields&policy.Address != 0 {
		shown.Address = i.Address
	}
	if fields&policy.Name != 0 {
		shown.Name = i.Name
	}
	if fields&policy.MTU != 0 {
		shown.MTU = i.MTU
	}
	return shown
}
