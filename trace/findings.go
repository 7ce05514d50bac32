package trace

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
)

// FindingKind names a kind of fault. Later releases may add kinds.
type FindingKind string

// The kinds of finding.
const (
	// DeadNextHop is a next hop that does not answer ARP or neighbour discovery.
	DeadNextHop FindingKind = "dead-next-hop"
	NoRoute     FindingKind = "no-route"
	Filtered    FindingKind = "filtered"
	Loop        FindingKind = "loop"
	// UnderlayFailure is a packet that died beneath a tunnel.
	UnderlayFailure FindingKind = "underlay-failure"
	// MTU is a link too small for the probe.
	MTU FindingKind = "mtu"
	// NAT is a probe that a router quoted with another address, port or checksum.
	NAT FindingKind = "nat"
	// RateLimited is a router that left probes unanswered while later hops lost none.
	RateLimited FindingKind = "rate-limited"
	// DSCPChanged is a probe that a router quoted with another DSCP.
	DSCPChanged FindingKind = "dscp-changed"
)

// Finding is a fault that the replies show. Message holds names from the
// network: escape it before printing.
type Finding struct {
	Kind    FindingKind `json:"kind"`
	TTL     int         `json:"ttl"`
	Message string      `json:"message"`
}

func (r Responder) label() string { return cmp.Or(r.Extensions.Node.Name.String(), r.Address.String()) }

func findings(result *Result) []Finding {
	found := slices.Concat(refusals(result), underlayFindings(result), narrowLinks(result.Hops), nat(result))
	if g := result.Graph; g != nil {
		for _, l := range g.Links {
			if l.Dead() {
				from := g.Node(l.From)
				found = append(found, deadNextHop(from.Label(), from.TTL, icmpext.Member{Interface: l.Outgoing, NextHop: l.NextHop}))
			}
		}
	} else { // these need hops of one flow
		found = slices.Concat(found, dscpChanges(result.Hops), rateLimits(result))
		if !result.Reached {
			found = slices.Concat(found, deadEnd(result), loop(result.Hops))
		}
	}
	// Several responders of one hop may be one router, and say the same.
	seen := map[Finding]bool{}
	found = slices.DeleteFunc(found, func(f Finding) bool { again := seen[f]; seen[f] = true; return again })
	slices.SortStableFunc(found, func(a, b Finding) int { return a.TTL - b.TTL })
	return found
}

// sameRouter reports whether two replies are one router's own.
func (r Responder) sameRouter(s Responder) bool {
	if !r.Extensions.Underlay.IsZero() || !s.Extensions.Underlay.IsZero() {
		return false
	}
	if a, b := r.Extensions.Node, s.Extensions.Node; a != (icmpext.Node{}) && b != (icmpext.Node{}) {
		return a == b
	}
	return r.Address == s.Address
}

// expiryAmong returns the latest Time Exceeded that r's sender gave in earlier
// hops, which shows that it is a router with a route.
func (r Responder) expiryAmong(earlier []Hop) (Responder, bool) {
	for _, hop := range slices.Backward(earlier) {
		for _, e := range hop.Responders {
			if e.Reason() == icmpext.TimeExceeded && e.sameRouter(r) {
				return e, true
			}
		}
	}
	return Responder{}, false
}

// describedBy gives an error without objects, as ICMPv6 Packet Too Big always
// is, those that its sender gave for the same flow in the last of earlier hops.
func (r Responder) describedBy(earlier []Hop) Responder {
	if n := len(earlier); n > 0 && len(earlier[n-1].Responders) == 1 && r.Extensions.IsZero() {
		e, _ := r.expiryAmong(earlier[n-1:])
		r.Extensions = e.Extensions
	}
	return r
}

// way gives the interfaces that a reply names, as in " (in by swp1, out by swp2)".
func (r Responder) way() string {
	var parts []string
	if in := r.wayIn().Name; !in.IsZero() {
		parts = append(parts, "in by "+in.String())
	}
	if out := r.wayOut().Name; !out.IsZero() {
		parts = append(parts, "out by "+out.String())
	}
	if parts == nil {
		return ""
	}
	return " (" + strings.Join(parts, ", ") + ")"
}

func deadNextHop(router string, ttl int, m icmpext.Member) Finding {
	hop, protocol := "a next hop", "ARP or neighbour discovery"
	if m.NextHop.IsValid() {
		hop, protocol = "next hop "+m.NextHop.String(), "neighbour discovery"
	}
	if m.NextHop.Is4() {
		protocol = "ARP"
	}
	link := cmp.Or(m.Name.String(), "one of its interfaces")
	return Finding{DeadNextHop, ttl, fmt.Sprintf("%s: %s on %s does not answer %s", router, hop, link, protocol)}
}

func refusals(result *Result) (found []Finding) {
	for i, hop := range result.Hops {
		for _, r := range hop.Responders {
			if !r.Extensions.Underlay.IsZero() || r.Arrived(result.Target.Address) {
				continue
			}
			if result.Graph == nil {
				r = r.describedBy(result.Hops[:i])
			}
			stop := func(kind FindingKind, why string) {
				found = append(found, Finding{kind, hop.TTL, fmt.Sprintf("stops at %s: it %s%s", r.label(), why, r.way())})
			}
			_, forwards := r.expiryAmong(result.Hops[:i])
			switch reason := r.Reason(); {
			case reason == icmpext.NetworkUnreachable:
				stop(NoRoute, "reports no route to "+result.Target.Address.String())
			// At its own hop, a router has not yet looked for a neighbour.
			case r.noHost() && !forwards && i > 0 && len(result.Hops[i-1].Responders) > 0:
				stop(NoRoute, fmt.Sprintf("reports %s unreachable", result.Target.Address))
			case reason == icmpext.Prohibited:
				stop(Filtered, "reports that the probe is prohibited")
			case reason == icmpext.PortUnreachable && forwards:
				stop(Filtered, "rejects the probe with port unreachable")
			case reason == icmpext.TooBig:
				stop(MTU, r.tooBig())
			}
		}
	}
	return found
}

// noHost reports Host Unreachable, or IPv6's Address Unreachable.
func (r Responder) noHost() bool {
	const beyondScope = 2 // of ICMPv6, which is about the source
	return r.Reason() == icmpext.HostUnreachable && r.ICMP.Code != beyondScope
}

// deadEnd looks at the way out of the last router that a probe expired at.
func deadEnd(result *Result) []Finding {
	for i, hop := range slices.Backward(result.Hops) {
		for _, r := range hop.Responders {
			if r.Reason() != icmpext.TimeExceeded {
				continue
			}
			gaveUp := slices.ContainsFunc(quoters(result.Hops[i+1:]), func(s sight) bool { return s.noHost() && s.sameRouter(r) })
			for _, m := range r.Extensions.Multipath.Members {
				// An incomplete entry may be a healthy one, caught while it resolves.
				failed := m.State == icmpext.StateFailed || gaveUp && unresolved(m.State)
				if failed && (r.Extensions.Multipath.Total == 1 || r.leavesBy(m)) {
					m.Interface = cmp.Or(m.Interface, r.wayOut())
					return []Finding{deadNextHop(r.label(), hop.TTL, m)}
				}
			}
			if !gaveUp {
				return nil
			}
			nextHop := "a next hop"
			if a := r.Extensions.NextHop.Address; a.IsValid() {
				nextHop = "next hop " + a.String()
			}
			return []Finding{{DeadNextHop, hop.TTL, fmt.Sprintf("stops at %s: it has a route%s but reports host unreachable, as when %s does not answer", r.label(), r.way(), nextHop)}}
		}
	}
	return nil
}

func (r Responder) leavesBy(m icmpext.Member) bool {
	out, hop := r.wayOut(), r.Extensions.NextHop.Address
	return out.Index != 0 && out.Index == m.Index || !out.Name.IsZero() && out.Name == m.Name || hop.IsValid() && hop == m.NextHop
}

// loop finds a router that answers, then another, then the first again, twice
// over. A NAT or a firewall can repeat an address, but not in that pattern.
func loop(hops []Hop) []Finding {
	type place struct{ first, last, returns int }
	seen, previous := map[string]place{}, ""
	for _, hop := range hops {
		if len(hop.Responders) == 0 || !hop.Responders[0].Extensions.Underlay.IsZero() {
			continue
		}
		r := hop.Responders[0]
		key := fmt.Sprint(r.Address, r.Extensions.Node)
		p, known := seen[key]
		if known && key != previous {
			p.returns++
		}
		if p.returns == 2 {
			return []Finding{{Loop, p.first, fmt.Sprintf("loops: %s answers at hops %d, %d and %d", r.label(), p.first, p.last, hop.TTL)}}
		}
		seen[key], previous = place{cmp.Or(p.first, hop.TTL), hop.TTL, p.returns}, key
	}
	return nil
}

// rateLimits finds the routers that answered only some probes, although the
// last hop that answered lost none. Every probe of that hop passed through them.
func rateLimits(result *Result) (found []Finding) {
	if result.Discarded > 0 { // a reply that was dropped here is not a missing one
		return nil
	}
	var last Hop
	for _, hop := range result.Hops {
		if len(hop.Responders) > 0 {
			last = hop
		}
	}
	if last.answered() < last.Sent {
		return nil
	}
	for _, hop := range result.Hops {
		if n := hop.answered(); n > 0 && n < hop.Sent {
			found = append(found, Finding{RateLimited, hop.TTL, fmt.Sprintf("%s answers %d of %d probes while hop %d answers all: a sign of ICMP rate limiting, not of loss on the path",
				hop.Responders[0].label(), n, hop.Sent, last.TTL)})
		}
	}
	return found
}

func (h Hop) answered() (n int) {
	for _, r := range h.Responders {
		n += len(r.RTTMillis)
	}
	return n
}
