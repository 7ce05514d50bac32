package trace

import (
	"cmp"
	"fmt"

	"github.com/whichhop/whichhop/icmpext"
)

// UnderlayNode returns the router beneath a tunnel that the reply is about, or
// the zero Node. The responder is then the tunnel's head-end.
func (r Responder) UnderlayNode() icmpext.Node {
	u := &r.Extensions.Underlay
	return cmp.Or(u.Node, icmpext.Node{Address: u.Incoming.Address})
}

func nodeLabel(n icmpext.Node) string {
	if n.Name.IsZero() {
		return n.Address.String()
	}
	if n.Address.IsValid() {
		return fmt.Sprintf("%s (%s)", n.Name, n.Address)
	}
	return n.Name.String()
}

// underlayFindings names each underlay router that refused a probe, and the
// first at which probes of several TTLs expired on the way to nowhere.
func underlayFindings(result *Result) (found []Finding) {
	expiredAt, looped := map[icmpext.Node]int{}, result.Reached
	for _, hop := range result.Hops {
		for _, r := range hop.Responders {
			node, why := r.UnderlayNode(), "reports "+r.Reason().String()
			if node == (icmpext.Node{}) {
				continue
			}
			switch first := expiredAt[node]; {
			case r.Reason() == icmpext.TooBig:
				why += fmt.Sprintf(", which leaves the overlay an MTU of %d", r.ICMP.MTU)
			case r.Reason() == icmpext.HostUnreachable: // the head-end says this for every kind of unreachable
				why = "reports the far end unreachable"
			case r.Reason() != icmpext.TimeExceeded:
			case first == 0 || first == hop.TTL || looped:
				expiredAt[node] = hop.TTL
				continue
			default:
				why, looped = "keeps reporting time exceeded: a loop, or too small an outer TTL", true
			}
			found = append(found, Finding{UnderlayFailure, hop.TTL, fmt.Sprintf("in the tunnel from %s: underlay node %s %s", r.label(), nodeLabel(node), why)})
		}
	}
	return found
}
