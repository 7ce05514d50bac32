package trace

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/evidence"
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
	// RateLimited is a router that left probes unanswered while later hops lost none,
	// or a target that was shown to limit its errors.
	RateLimited FindingKind = "rate-limited"
	// DSCPChanged is a probe that a router quoted with another DSCP.
	DSCPChanged FindingKind = "dscp-changed"
	// BlackHole is flows that vanish past a router while others arrive.
	BlackHole FindingKind = "black-hole"
	// PerPacket is one flow that takes several paths, so that links between hops are not known.
	PerPacket FindingKind = "per-packet"
	// LossyLink is a link that loses packets while those beside it do not. Only a
	// [Monitor] of every path finds one.
	LossyLink FindingKind = "lossy-link"
)

// Finding is a fault that the replies show. Message holds names from the
// network: escape it before printing.
type Finding struct {
	Kind    FindingKind `json:"kind"`
	TTL     int         `json:"ttl"`
	Message string      `json:"message"`
}

// findings returns what the hops show, and what a strategy has found by its own experiments.
func findings(result *Result, tested ...Finding) []Finding {
	found := slices.Concat(refusals(result), underlayFindings(result), narrowLinks(result.Hops), nat(result), tested)
	if g := result.Graph; g != nil {
		for _, l := range g.Links {
			if l.Dead() {
				from := g.Node(l.From)
				found = append(found, deadNextHop(from.Label(), from.TTL, icmpext.Member{Interface: l.Outgoing, NextHop: l.NextHop}))
			}
		}
	} else { // these need hops of one flow
		found = append(found, dscpChanges(result.Hops)...)
		if !result.Reached {
			found = slices.Concat(found, deadEnd(result.Hops), loop(result.Hops))
		}
	}
	if len(found) == 0 {
		return nil
	}
	// Several responders of one hop may be one router, and say the same.
	slices.SortStableFunc(found, func(a, b Finding) int { return a.TTL - b.TTL })
	seen := map[Finding]bool{}
	return slices.DeleteFunc(found, func(f Finding) bool {
		again := seen[f]
		seen[f] = true
		return again
	})
}

// sameRouter reports whether two replies are shown to be one router's own.
func (r *Responder) sameRouter(s *Responder) bool {
	return r.Extensions.Underlay.IsZero() && r.identity().Same(s.identity())
}

// expiryAmong returns the latest Time Exceeded that r's sender gave in earlier
// hops, which shows that it is a router with a route, or nil.
func (r *Responder) expiryAmong(earlier []Hop) *Responder {
	for _, hop := range slices.Backward(earlier) {
		for _, e := range hop.all() {
			if e.Reason() == icmpext.TimeExceeded && e.sameRouter(r) {
				return e
			}
		}
	}
	return nil
}

// describedBy gives an error without objects, as ICMPv6 Packet Too Big always
// is, those that its sender gave for the same flow in the last of earlier hops.
func (r *Responder) describedBy(earlier []Hop) *Responder {
	if n := len(earlier); n > 0 && len(earlier[n-1].Responders) == 1 && r.Extensions.IsZero() {
		if e := r.expiryAmong(earlier[n-1:]); e != nil {
			described := *r
			described.Extensions = e.Extensions
			return &described
		}
	}
	return r
}

// way gives the interfaces that a reply names, as in " (in by swp1, out by swp2)".
func (r *Responder) way() string {
	var parts []string
	if in := evidence.WayIn(&r.Extensions).Name; !in.IsZero() {
		parts = append(parts, "in by "+in.String())
	}
	if out := evidence.WayOut(&r.Extensions).Name; !out.IsZero() {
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
		for _, r := range hop.all() {
			if r.reason() == icmpext.TimeExceeded || r.arrived(result.Target.Address) || !r.Extensions.Underlay.IsZero() {
				continue
			}
			if result.Graph == nil {
				r = r.describedBy(result.Hops[:i])
			}
			stop := func(kind FindingKind, why string) {
				found = append(found, Finding{kind, hop.TTL, fmt.Sprintf("stops at %s: it %s%s", r.label(), why, r.way())})
			}
			forwards := r.expiryAmong(result.Hops[:i]) != nil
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
func (r *Responder) noHost() bool {
	const beyondScope = 2 // of ICMPv6, which is about the source
	return r.Reason() == icmpext.HostUnreachable && r.ICMP.Code != beyondScope
}

// deadEnd looks at the way out of the last router that a probe expired at.
func deadEnd(hops []Hop) []Finding {
	for i, hop := range slices.Backward(hops) {
		for _, r := range hop.all() {
			if r.Reason() != icmpext.TimeExceeded {
				continue
			}
			gaveUp := slices.ContainsFunc(quoters(hops[i+1:]), func(s placedResponder) bool { return s.noHost() && s.sameRouter(r) })
			for _, m := range r.Extensions.Multipath.Members {
				// An incomplete entry may be a healthy one, caught while it resolves.
				failed := m.State == icmpext.StateFailed || gaveUp && unresolved(m.State)
				if failed && (r.Extensions.Multipath.Total == 1 || leavesBy(&r.Extensions, m)) {
					m.Interface = cmp.Or(m.Interface, evidence.WayOut(&r.Extensions))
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

// leavesBy reports whether a reply names a member as its probe's way out.
func leavesBy(e *icmpext.Extensions, m icmpext.Member) bool {
	out, hop := evidence.WayOut(e), e.NextHop.Address
	if hop.IsValid() && m.NextHop.IsValid() && hop != m.NextHop {
		return false
	}
	return out.Index != 0 && out.Index == m.Index || !out.Name.IsZero() && out.Name == m.Name ||
		hop.IsValid() && hop == m.NextHop && (out.IsZero() || m.IsZero() || hop.IsGlobalUnicast())
}
