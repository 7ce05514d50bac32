package responder

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

func (r *Responder) revealNode(rule *policy.Rule) {
	if x := &r.message.Extensions; rule.Reveal&policy.Node != 0 && x.Node == (icmpext.Node{}) {
		name := icmpext.NameOf(cmp.Or(r.Policy.NodeName, r.State.Hostname))
		node := conceal(icmpext.Interface{Name: name, Address: r.nodeAddress()}, rule.Fields)
		x.Node = icmpext.Node{Name: node.Name, Address: node.Address}
	}
}

// reveal fills the roles that are known, allowed and still empty. The arrival
// interface may be nil.
func (r *Responder) reveal(rule *policy.Rule, arrival *netstate.Link, member uint32, out way) {
	x, p := &r.message.Extensions, &r.query.Packet
	wanted := func(role policy.Reveal, object *icmpext.Interface) bool {
		return rule.Reveal&role != 0 && object.IsZero()
	}
	r.revealNode(rule)
	if hides(rule, arrival) {
		arrival = nil
	}
	if hides(rule, r.State.Links[out.link]) {
		out = way{}
	}
	if arrival != nil && wanted(policy.Incoming, &x.Incoming) {
		x.Incoming = conceal(describe(arrival, p.Source), rule.Fields)
	}
	if arrival != nil && wanted(policy.IncomingSub, &x.IncomingSub) {
		x.IncomingSub = conceal(r.describeMember(rule, arrival, member), rule.Fields)
	}
	departure := r.State.Links[out.link]
	if departure != nil && wanted(policy.Outgoing, &x.Outgoing) {
		x.Outgoing = conceal(describe(departure, cmp.Or(out.nextHop, p.Destination)), rule.Fields)
	}
	if departure != nil && wanted(policy.OutgoingSub, &x.OutgoingSub) {
		x.OutgoingSub = conceal(r.describeMember(rule, departure, r.memberOut(departure, out)), rule.Fields)
	}
	if wanted(policy.NextHop, &x.NextHop) {
		x.NextHop = conceal(icmpext.Interface{Address: out.nextHop}, rule.Fields)
	}
}

// cachedObjects is the objects of the last reply in this batch, and all that decided them.
type cachedObjects struct {
	key     objectsKey
	objects icmpext.Router
}

type objectsKey struct {
	rule    *policy.Rule
	arrival *netstate.Link
	source  netip.Addr
	out     way
}

// revealCached is reveal for a message with no objects yet, and is quicker when
// the last went the same way, as it does for one that traces many targets.
func (r *Responder) revealCached(rule *policy.Rule, arrival *netstate.Link, member uint32, out way) {
	key, objects := objectsKey{rule, arrival, r.query.Packet.Source, out}, &r.message.Extensions.Router
	if key == r.cached.key {
		*objects = r.cached.objects
		return
	}
	r.reveal(rule, arrival, member, out)
	if departure := r.State.Links[out.link]; arrival != nil && arrival.Members == nil && out.nextHop.IsValid() && departure != nil && departure.Members == nil {
		r.cached = cachedObjects{key, *objects}
	}
}

func describe(l *netstate.Link, peer netip.Addr) icmpext.Interface {
	return icmpext.Interface{Index: l.Index, Address: nearest(l.Addresses, peer), Name: icmpext.NameOf(l.Name), MTU: l.MTU}
}

func (r *Responder) describeMember(rule *policy.Rule, of *netstate.Link, member uint32) icmpext.Interface {
	l := r.State.Links[member]
	if l == nil || !slices.Contains(of.Members, member) || hides(rule, l) {
		return icmpext.Interface{}
	}
	return icmpext.Interface{Index: l.Index, Name: icmpext.NameOf(l.Name), MTU: l.MTU}
}

// hides reports whether a rule hides a link, which may be nil, by any of its names.
func hides(rule *policy.Rule, l *netstate.Link) bool {
	return l != nil && rule.Hide != nil && (rule.Hides(l.Name) || slices.ContainsFunc(l.AltNames, rule.Hides))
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
