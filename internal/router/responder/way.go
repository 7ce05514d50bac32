package responder

import (
	"cmp"
	"net/netip"

	"golang.org/x/sys/cpu"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

// way is as much as is certain of where a packet would have gone.
type way struct {
	link uint32
	// nextHop is the neighbor, if that is of the family that class 2 can name.
	neighbor, nextHop netip.Addr
}

func (r *Responder) wayOut(e *Taken, route *netstate.Route) way {
	out := way{link: e.Departure}
	if route == nil || !e.HasHopHash && r.lookUpMayMislead() {
		return out
	}
	destination := r.query.Packet.Destination
	var path netstate.Path
	candidates := 0
	for _, p := range route.Paths {
		if e.Departure == 0 || p.Link == e.Departure && e.mayHaveTaken(cmp.Or(p.Gateway, destination), destination) {
			path = p
			candidates++
		}
	}
	certain := candidates == 1
	if candidates > 1 && e.Departure == 0 {
		path, certain = r.Routes.Choose(&r.query)
	}
	if !certain || path.Encapsulated {
		return out
	}
	out.link, out.neighbor = path.Link, r.neighborOn(&path)
	if out.neighbor.BitLen() == destination.BitLen() {
		out.nextHop = out.neighbor
	}
	return out
}

// lookUpMayMislead reports whether routing may see what a look-up cannot pass.
func (r *Responder) lookUpMayMislead() bool {
	p := &r.query.Packet
	passed := p.Protocol == udp || p.Protocol == tcp || p.Protocol == icmpext.FamilyOf(p.Source).ICMP()
	return r.State.PolicyRouted && !passed || r.Routes.HasIPsec()
}

// neighborOn returns a path's next hop. A point-to-point link needs none named.
func (r *Responder) neighborOn(path *netstate.Path) netip.Addr {
	if l := r.State.Links[path.Link]; l != nil && l.PointToPoint {
		return path.Gateway
	}
	return cmp.Or(path.Gateway, r.query.Packet.Destination)
}

// memberOut returns the bridge port or bond member beneath the way out, or zero.
// A packet that is too big would not have left as it is.
func (r *Responder) memberOut(link *netstate.Link, out way) uint32 {
	if link.Members == nil || !out.neighbor.IsValid() || link.Spread == netstate.ByChance ||
		r.message.Reason() == icmpext.TooBig || r.query.Packet.Length > int(link.MTU) {
		return 0
	}
	if link.Spread == netstate.ByHeaders {
		if _, changed := r.NAT.Translates(); changed {
			return 0
		}
	}
	n := r.Routes.Neighbor(link.Index, out.neighbor)
	if n.MAC == nil || n.State == icmpext.StateFailed || n.State == icmpext.StateIncomplete {
		return 0
	}
	return r.Bundles.Member(link.Index, n.MAC, r.message.Quote)
}

func (e *Taken) mayHaveTaken(hop, destination netip.Addr) bool {
	return !e.HasHopHash || hop.Is4() != destination.Is4() || hopHash(hop, cpu.IsBigEndian) == e.HopHash
}
