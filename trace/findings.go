package trace

import (
	"cmp"
	"fmt"
	"slices"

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
	found := slices.Concat(refusals(result), underlayFindings(result))
	if g := result.Graph; g != nil {
		for _, l := range g.Links {
			if l.Dead() {
				from := g.Node(l.From)
				found = append(found, deadNextHop(from.Label(), from.TTL, icmpext.Member{Interface: l.Outgoing, NextHop: l.NextHop}))
			}
		}
	} else if !result.Reached { // these two need hops of one flow
		found = slices.Concat(found, deadEnd(result.Hops), loop(result.Hops))
	}
	return found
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
	for _, hop := range result.Hops {
		for _, r := range hop.Responders {
			switch {
			case !r.Extensions.Underlay.IsZero():
			case r.Reason() == icmpext.NetworkUnreachable:
				found = append(found, Finding{NoRoute, hop.TTL, fmt.Sprintf("stops at %s: it reports no route to %s", r.label(), result.Target.Address)})
			case r.Reason() == icmpext.Prohibited:
				found = append(found, Finding{Filtered, hop.TTL, fmt.Sprintf("stops at %s: it reports that the probe is prohibited", r.label())})
			}
		}
	}
	return found
}

// deadEnd looks at the way out of the last router that a probe expired at.
func deadEnd(hops []Hop) []Finding {
	for _, hop := range slices.Backward(hops) {
		for _, r := range hop.Responders {
			if r.Reason() != icmpext.TimeExceeded {
				continue
			}
			for _, m := range r.Extensions.Multipath.Members {
				// An incomplete entry may be a healthy one, caught while it resolves.
				if m.State == icmpext.StateFailed && (r.Extensions.Multipath.Total == 1 || r.leavesBy(m)) {
					return []Finding{deadNextHop(r.label(), hop.TTL, m)}
				}
			}
			return nil
		}
	}
	return nil
}

func (r Responder) leavesBy(m icmpext.Member) bool {
	out, hop := r.Extensions.Outgoing, r.Extensions.NextHop.Address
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
