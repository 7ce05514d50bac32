package responder

import (
	"cmp"
	"net/netip"

	"github.com/whichhop/whichhop/internal/router/netstate"
)

// nearest returns the global address of peer's family that has the most
// leading bits in common with it. A link with none is unnumbered.
func nearest(addresses []netstate.Address, peer netip.Addr) (best netip.Addr) {
	longest := -1
	for _, a := range addresses {
		if a.Is4() != peer.Is4() || !a.IsGlobalUnicast() {
			continue
		}
		if n := netstate.CommonBits(a.Addr, peer); n > longest {
			best, longest = a.Addr, n
		}
	}
	return best
}

// nodeAddress is the same for every source of a family, since it identifies
// the router. One of the other family is better than none.
// A VRF's device is its loopback interface.
func (r *Responder) nodeAddress() (found netip.Addr) {
	consider := func(a netip.Addr) {
		wants4 := r.query.Packet.Source.Is4()
		if a.IsGlobalUnicast() && (!found.IsValid() || found.Is4() != wants4 && a.Is4() == wants4) {
			found = a
		}
	}
	for _, a := range r.Policy.NodeAddresses {
		consider(a)
	}
	if lo := r.State.Links[cmp.Or(r.query.VRF, netstate.Loopback)]; lo != nil && !found.IsValid() {
		for _, a := range lo.Addresses {
			consider(a.Addr)
		}
	}
	return found
}
