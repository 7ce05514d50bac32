package responder

import (
	"cmp"
	"net/netip"

	"golang.org/x/sys/cpu"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// way is as much as is certain of where a packet would have gone.
type way struct {
	link uint32
	// nextHop is the neighbor, if that is of the family that class 2 can name.
	neighbor, nextHop netip.Addr
	// byChip is set where the kernel's choice of a bundle's member is not the packet's.
	byChip bool
}

// routing is what the rules saw of a packet's routing.
type routing struct {
	arrival *netstate.Link
	// departure is zero unless the packet was seen after routing.
	departure  uint32
	hopHash    uint32
	hasHopHash bool
	// asRouted is set where the query holds the addresses, the interface and the
	// mark that routing saw, or routing needs none but the destination.
	asRouted bool
}

// wayOut finds the way of the packet in the query. It returns the route too,
// but only if the look-up is certain to have found the one that forwarding uses.
func (r *Responder) wayOut(seen *routing) (way, *netstate.Route) {
	destination := r.query.Packet.Destination
	if r.IPsec.Destinations.Contain(destination) {
		return way{}, nil
	}
	route, err := r.Routes.Match(&r.query)
	if err != nil {
		if r.chipMayForward(seen.arrival) {
			return way{}, nil
		}
		return way{link: seen.departure}, nil
	}
	r.sawOffload = r.sawOffload || route.Offloaded
	certain := seen.asRouted && !r.lookUpMayMislead()
	out := way{byChip: r.chipForwards(route, seen.arrival)}
	if out.byChip {
		seen = &routing{}
	}
	path, count := seen.pathsAmong(route, destination)
	out.link = seen.departure
	// The hash proves a gateway, whatever route it was found in.
	proven := seen.hasHopHash && path.Gateway.BitLen() == destination.BitLen()
	if count == 0 || !certain && !proven {
		return out, nil
	}
	known := count == 1
	if !known && seen.departure == 0 && !out.byChip {
		path, known = r.Routes.Choose(&r.query)
	}
	if known && !path.Encapsulated {
		out.link, out.neighbor = path.Link, r.neighborOn(&path)
	}
	if out.neighbor.BitLen() == destination.BitLen() {
		out.nextHop = out.neighbor
	}
	if !certain {
		return out, nil
	}
	return out, route
}

// pathsAmong returns one of the paths that agree with what was seen, and how many there are.
func (s *routing) pathsAmong(route *netstate.Route, destination netip.Addr) (path netstate.Path, count int) {
	for _, p := range route.Paths {
		if s.departure != 0 && p.Link != s.departure || p == path { // a route may list a path twice, for weight
			continue
		}
		if hop := cmp.Or(p.Gateway, destination); !s.hasHopHash || hop.Is4() != destination.Is4() || hopHash(hop, cpu.IsBigEndian) == s.hopHash {
			path = p
			count++
		}
	}
	return path, count
}

// lookUpMayMislead reports whether routing may see what a look-up cannot pass.
func (r *Responder) lookUpMayMislead() bool {
	p := &r.query.Packet
	passed := p.Protocol == udp || p.Protocol == tcp || p.Protocol == icmpext.FamilyOf(p.Source).ICMP()
	return r.State.Rules.Hidden || r.State.Rules.Selective && !passed
}

// chipForwards reports whether packets that do not expire take the route
// without the kernel, and so by a hash of which it knows nothing.
func (r *Responder) chipForwards(route *netstate.Route, arrival *netstate.Link) bool {
	return r.byChip(route.Offloaded || arrival != nil && arrival.HasXDP)
}

// chipMayForward is for a route whose flags have not been read.
func (r *Responder) chipMayForward(arrival *netstate.Link) bool {
	return r.byChip(r.sawOffload || r.State.HasSwitch || arrival != nil && arrival.HasXDP)
}

// byChip lets the configuration overrule what the kernel has flagged.
func (r *Responder) byChip(flagged bool) bool {
	return r.Policy.Forwarding == policy.ByHardware || r.Policy.Forwarding == policy.ByFlags && flagged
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
	if link.Members == nil || !out.neighbor.IsValid() || link.Spread == netstate.ByChance || out.byChip || r.byChip(link.OnSwitch) ||
		r.message.Reason() == icmpext.TooBig || r.query.Packet.Length > int(link.MTU) {
		return 0
	}
	if link.Spread == netstate.ByHeaders && r.Firewall.ChangesHeaders() {
		return 0
	}
	n := r.Routes.Neighbor(link.Index, out.neighbor)
	if n.MAC == nil || n.State == icmpext.StateFailed || n.State == icmpext.StateIncomplete {
		return 0
	}
	return r.Bundles.Member(link.Index, n.MAC, r.message.Quote)
}
