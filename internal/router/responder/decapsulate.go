package responder

import (
	"hash/maphash"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// answerInnerSource turns Time Exceeded about a tunnel's packet, which is the
// query, into one about the packet inside. If it reports false it has changed
// nothing, and the outer source is answered as usual.
func (r *Responder) answerInnerSource(seen *routing, member uint32) (Reply, bool) {
	m, vrf := &r.message, r.query.VRF
	if r.Policy.Decapsulate == 0 || m.Reason() != icmpext.TimeExceeded {
		return Reply{}, false
	}
	quote, inner, ok := unwrapOnce(&r.query.Packet, r.Policy.Decapsulate)
	if !ok || !r.mayAnswerInner(&inner, vrf) {
		return Reply{}, false
	}
	m.Extensions.Reset()
	if rule := r.Policy.Least(&inner, r.arrivalAt(seen.arrival, vrf)); rule != nil {
		r.revealOuterWay(rule, seen, member, &inner)
	}
	m.Family = icmpext.FamilyOf(inner.Source)
	m.Type, m.Quote = m.Family.TimeExceeded(), quote
	if r.encode() != nil {
		m.Extensions.Reset()
		_ = r.encode() // only objects can fail to fit
	}
	reply := r.replyAbout(&inner, vrf)
	reply.Decapsulated = true
	r.sendAsTheKernelWould(&reply, &inner, seen.arrival, seen.departure)
	return reply, true
}

// unwrapOnce returns the IP packet directly inside one of the headers given.
func unwrapOnce(outer *icmpext.Packet, headers policy.Outer) (raw []byte, inner icmpext.Packet, ok bool) {
	payload, inIP := encap.InIP(outer)
	switch {
	case outer.LaterFragment:
	case inIP && outer.Source.Is4():
		ok = headers&policy.InIPv4 != 0
	case inIP:
		ok = headers&policy.InIPv6 != 0
	case headers&policy.InGRE != 0:
		var err error
		_, payload, err = readGRE(outer)
		ok = err == nil
	}
	inner, whole := icmpext.ParsePacket(payload.Bytes)
	return payload.Bytes, inner, ok && whole && payload.IsIP() && inner.Source.Is4() == (payload.Type == encap.TypeIPv4)
}

// mayAnswerInner checks what the kernel has checked of the outer packet only.
func (r *Responder) mayAnswerInner(inner *icmpext.Packet, vrf uint32) bool {
	source := inner.Source
	// A payload that is cut off among its headers might be an ICMP error.
	if len(inner.Payload) == 0 || !answerable(inner) || source.Is4In6() {
		return false
	}
	const thisNetwork, reserved = 0, 240
	if source.Is4() && (source.As4()[0] == thisNetwork || source.As4()[0] >= reserved) {
		return false
	}
	// There is no route to a subnet's broadcast address either, nor to the router's own.
	_, err := r.Routes.Match(&netstate.Query{Packet: icmpext.Packet{Destination: source}, VRF: vrf})
	return err == nil && r.innerLimits.allow(source, r.Policy.PerSourcePerSecond, time.Now())
}

// revealOuterWay describes the way of the packet in the query to the source of
// the one inside it, with addresses of the inner family only.
func (r *Responder) revealOuterWay(rule *policy.Rule, seen *routing, member uint32, inner *icmpext.Packet) {
	x, p := &r.message.Extensions, &r.query.Packet
	out, route := r.wayOut(seen)
	r.listPaths(rule, route)
	otherFamily := p.Source.Is4() != inner.Source.Is4()
	// An interface is given the address that is nearest to these.
	if p.Source = inner.Source; otherFamily {
		p.Destination, out.nextHop = inner.Destination, netip.Addr{}
		for i := range x.Multipath.Members {
			x.Multipath.Members[i].Address, x.Multipath.Members[i].NextHop = netip.Addr{}, netip.Addr{}
		}
	}
	r.reveal(rule, seen.arrival, member, out)
	if otherFamily && x.Node.Address.Is4() != inner.Source.Is4() {
		x.Node.Address = netip.Addr{}
	}
}

// sourceLimits limits the replies to each inner source, which the kernel's rules
// do not see. It holds the time until which each has used up its share. Its size
// is fixed: sources that collide have one share between them.
type sourceLimits [4096]time.Time

// allow permits a burst of one second's worth.
func (l *sourceLimits) allow(source netip.Addr, perSecond uint32, now time.Time) bool {
	usedUntil := &l[maphash.Comparable(seed, source.As16())%uint64(len(l))]
	next := now.Add(max(usedUntil.Sub(now), 0) + time.Second/time.Duration(perSecond))
	if next.Sub(now) > time.Second {
		return false
	}
	*usedUntil = next
	return true
}
