package trace

import (
	"fmt"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// UnderlayNode returns the router beneath a tunnel that the reply is about, or
// the zero Node. The responder is then the tunnel's head-end.
func (r Responder) UnderlayNode() icmpext.Node {
	return identity.Underlay(&r.Extensions)
}

// nodeLabel gives both the name and the address, where there are both.
func nodeLabel(n icmpext.Node) string {
	if !n.Name.IsZero() && n.Address.IsValid() {
		return fmt.Sprintf("%s (%s)", n.Name, n.Address)
	}
	return identity.NodeLabel(n)
}

// underlayFindings names each underlay router that refused a probe, and the
// first at which probes of several TTLs expired on the way to nowhere.
func underlayFindings(result *Result) (found []Finding) {
	expiredAt, looped := map[icmpext.Node]int{}, result.Reached
	for _, hop := range result.Hops {
		for _, r := range hop.all() {
			node := identity.Underlay(&r.Extensions)
			if node == (icmpext.Node{}) {
				continue
			}
			why := "reports " + r.Reason().String()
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
