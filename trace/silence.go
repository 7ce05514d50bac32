package trace

import (
	"fmt"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
)

// These are the findings about replies that did not come, or did not agree.

// routerLimits finds the routers that answered only some probes, although the
// last hop that answered lost none. Every probe of that hop passed through them.
func routerLimits(hops []Hop) (found []Finding) {
	var last Hop
	for _, hop := range hops {
		if len(hop.Responders) > 0 {
			last = hop
		}
	}
	if last.answered() < last.Sent {
		return nil
	}
	for _, hop := range hops {
		if n := hop.answered(); n > 0 && n < hop.Sent {
			found = append(found, Finding{RateLimited, hop.TTL, fmt.Sprintf("%s answers %d of %d probes while hop %d answers all: a sign of ICMP rate limiting, not of loss on the path",
				hop.Responders[0].label(), n, hop.Sent, last.TTL)})
		}
	}
	return found
}

// mayLimit reports whether a target's reply is of the kind that hosts limit.
func mayLimit(reply *probing.Reply) bool { return reply.Reason() == icmpext.PortUnreachable }

func targetLimit(ttl int, o Options) Finding {
	advice := "-I or -T"
	if o.Multipath {
		advice = "-T"
	}
	return Finding{RateLimited, ttl, "the target limits its ICMP errors, so probes that it leaves unanswered are no sign of loss: probe more slowly, or use " + advice}
}

func perPacket(ttl int) Finding {
	return Finding{PerPacket, ttl, fmt.Sprintf("one flow takes several paths at hop %d, as when a router balances packet by packet: the links from there on are not known", ttl)}
}

// vanishing names where a dead flow was last heard, by a reply that may be nil.
// next is the router that it met after that, if that is known. If only the target
// follows, nothing shows that the flow's probes, and not their replies, are lost.
func vanishing(ttl int, last *probing.Reply, list icmpext.Multipath, next string, beforeTarget bool) Finding {
	if last == nil {
		return Finding{BlackHole, ttl, "flows vanish before any router answers them, while others arrive"}
	}
	e, router := last.Extensions, evidence.Identity(last).Label()
	out, nextHop := evidence.WayOut(e), e.NextHop.Address
	if !e.Underlay.IsZero() {
		out, nextHop = e.Underlay.Outgoing, e.Underlay.NextHop.Address
	} else if m, known := memberNamed(e, list); known {
		if out.IsZero() {
			out = m.Interface
		}
		if nextHop = m.NextHop; unresolved(m.State) {
			m.Interface = out
			return deadNextHop(router, ttl, m)
		}
	}
	var way []string
	if name := out.Name.String(); name != "" && out != e.OutgoingSub && !e.OutgoingSub.Name.IsZero() {
		way = append(way, fmt.Sprintf("out by %s[%s]", name, e.OutgoingSub.Name))
	} else if name != "" {
		way = append(way, "out by "+name)
	}
	if nextHop.IsValid() {
		way = append(way, "next hop "+nextHop.String())
	}
	if way != nil {
		router += " (" + strings.Join(way, ", ") + ")"
	}
	if next != "" {
		router += " on the way to " + next
	} else if beforeTarget {
		router += ", or their replies do on the way back"
	}
	return Finding{BlackHole, ttl, "flows vanish past " + router + ", while others arrive"}
}

// memberNamed returns the listed path that a reply says its probe would take.
func memberNamed(e *icmpext.Extensions, list icmpext.Multipath) (icmpext.Member, bool) {
	for _, m := range list.Members {
		if list.Total == 1 || leavesBy(e, m) {
			if !m.NextHop.IsValid() {
				m.NextHop = e.NextHop.Address
			}
			return m, true
		}
	}
	return icmpext.Member{}, false
}
