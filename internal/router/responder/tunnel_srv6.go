package responder

import (
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

// enterSRv6 adds the VRFs whose route sends the inner packet to the outer one's
// last segment. SRv6 has no device, and that segment tells tenants with one prefix apart.
func (r *Responder) enterSRv6(e *entrance, q *quoted) Refusal {
	payload, ok := encap.InIP(&q.outer)
	if !ok || e.inner != nil || !q.outer.Source.Is6() {
		return ""
	}
	inner, fault := packetIn(payload)
	if fault != "" {
		return fault
	}
	last := encap.HeadersOf(q.bytes, &q.outer).Final
	r.eachPath(inner, func(vrf uint32, path *netstate.Path) {
		if last.IsValid() && path.LastSegment == last && (q.underlay == 0 || q.underlay == r.vrfOf(path.Link)) {
			e.add(inner, vrf)
			e.toward = path.FirstSegment
		}
	})
	return ""
}
