package trace

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// newHop gathers the probes of one TTL.
func newHop(ttl int, probes ...*probing.Probe) Hop {
	hop := Hop{TTL: ttl, Sent: len(probes), Responders: []Responder{}}
	for _, p := range probes {
		if p.Reply == nil {
			continue
		}
		r := hop.responderFor(p.Reply)
		r.RTTMillis = append(r.RTTMillis, float64(p.RTT.Microseconds())/1000)
	}
	if len(hop.Responders) > 1 {
		slices.SortStableFunc(hop.Responders, func(a, b Responder) int {
			return cmp.Or(a.identity().Compare(b.identity()), identity.CompareWays(&a.Extensions, &b.Extensions))
		})
	}
	return hop
}

// hopsOf returns a flow's replies, which are by TTL, as hops without round trips.
func hopsOf(replies []*probing.Reply, first int) (hops []Hop) {
	for ttl := first; ttl < len(replies); ttl++ {
		hop := Hop{TTL: ttl, Responders: []Responder{}}
		if replies[ttl] != nil {
			hop.responderFor(replies[ttl])
		}
		hops = append(hops, hop)
	}
	return hops
}

// responderFor finds or adds the responder that a reply agrees with.
func (h *Hop) responderFor(reply *probing.Reply) *Responder {
	for _, r := range h.all() {
		if r.agrees(reply) {
			r.Rewritten = cmp.Or(r.Rewritten, rewriteOf(reply))
			evidence.MergePage(&r.Extensions.Multipath, reply.Extensions.Multipath)
			return r
		}
	}
	h.Responders = slices.Grow(h.Responders, 1)[:len(h.Responders)+1]
	r := &h.Responders[len(h.Responders)-1]
	r.fill(reply)
	return r
}

// fill sets a zero responder from a reply. It is a large struct, so it is not copied.
func (r *Responder) fill(reply *probing.Reply) {
	r.Address, r.Unreadable, r.Rewritten = reply.From, reply.Unreadable, rewriteOf(reply)
	if reply.ICMP {
		r.ICMP = &ICMPHeader{Type: reply.Type, Code: reply.Code, MTU: reply.MTU}
	}
	if reply.HasExtensions() {
		r.Extensions = reply.Extensions.Clone()
	}
}

func rewriteOf(reply *probing.Reply) Rewrite {
	w := reply.Rewritten
	if w == nil {
		return Rewrite{}
	}
	return Rewrite{Source: w.Source, Destination: w.Destination, Checksum: w.Checksum, DSCP: DSCPChange{Sent: w.SentDSCP, Quoted: w.QuotedDSCP}}
}

func (r *Responder) agrees(reply *probing.Reply) bool {
	sameICMP := r.ICMP == nil && !reply.ICMP || r.ICMP != nil && reply.ICMP && *r.ICMP == ICMPHeader{reply.Type, reply.Code, reply.MTU}
	return r.Address == reply.From && sameICMP && identity.SameWay(&r.Extensions, reply.Extensions)
}

func (r *Responder) identity() identity.Router { return identity.Of(r.Address, &r.Extensions) }

// label names the router that sent the reply, which beneath a tunnel is the head-end.
func (r *Responder) label() string {
	return identity.Router{Node: r.Extensions.Node, Addresses: []netip.Addr{r.Address}}.Label()
}

func sameHost(a, b netip.Addr) bool { return a.WithZone("") == b.WithZone("") }

// all yields the responders in place.
func (h Hop) all() iter.Seq2[int, *Responder] {
	return func(yield func(int, *Responder) bool) {
		for i := range h.Responders {
			if !yield(i, &h.Responders[i]) {
				return
			}
		}
	}
}

func (h Hop) answered() (n int) {
	for _, r := range h.all() {
		n += len(r.RTTMillis)
	}
	return n
}

// arrivals counts the responders that show a probe to have arrived.
func (h Hop) arrivals(target netip.Addr) (n int) {
	for _, r := range h.all() {
		if r.arrived(target) {
			n++
		}
	}
	return n
}

func (r *Responder) expired() bool { return r.reason() == icmpext.TimeExceeded }
