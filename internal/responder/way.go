package responder

import (
	"cmp"
	"net/netip"

	"github.com/whichhop/whichhop/internal/netstate"
)

// way is as much as is certain of where a packet would have gone.
type way struct {
	link    uint32
	nextHop netip.Addr
}

func (r *Responder) wayOut(e *Taken, route *netstate.Route) way {
	out := way{link: e.Departure}
	if route == nil {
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
	out.link = path.Link
	// Class 2 can name only a next hop of the packet's own family.
	if hop := cmp.Or(path.Gateway, destination); hop.Is4() == destination.Is4() {
		out.nextHop = hop
	}
	return out
}

func (e *Taken) mayHaveTaken(hop, destination netip.Addr) bool {
	return !e.HasHopHash || hop.Is4() != destination.Is4() || hopHash(hop) == e.HopHash
}
