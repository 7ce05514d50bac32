package responder

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

// nearest returns the global address of peer's family that has the most
// leading bits in common with it. A link with none is unnumbered.
func nearest(addresses []netip.Addr, peer netip.Addr) (best netip.Addr) {
	longest := -1
	for _, a := range addresses {
		if a.Is4() != peer.Is4() || !a.IsGlobalUnicast() {
			continue
		}
		if n := commonBits(a, peer); n > longest {
			best, longest = a, n
		}
	}
	return best
}

func commonBits(a, b netip.Addr) int {
	x, y, be := a.As16(), b.As16(), binary.BigEndian
	if high := be.Uint64(x[:]) ^ be.Uint64(y[:]); high != 0 {
		return bits.LeadingZeros64(high)
	}
	return 64 + bits.LeadingZeros64(be.Uint64(x[8:])^be.Uint64(y[8:]))
}

// nodeAddress is the same for every source of a family, since it identifies
// the router. One of the other family is better than none.
// A VRF's device is its loopback interface.
func (r *Responder) nodeAddress() (found netip.Addr) {
	source, addresses := r.query.Packet.Source, r.Policy.NodeAddresses
	if lo := r.State.Links[cmp.Or(r.query.VRF, netstate.Loopback)]; lo != nil && len(addresses) == 0 {
		addresses = lo.Addresses
	}
	for _, a := range addresses {
		if a.IsGlobalUnicast() && a.Is4() == source.Is4() {
			return a
		}
		if a.IsGlobalUnicast() && !found.IsValid() {
			found = a
		}
	}
	return found
}

// source returns the address that the kernel would send its own error from,
// where that is not what a raw socket gets by default. For IPv6 it is an
// address of the arrival interface, unless the route back prefers another.
func (r *Responder) source(arrival *netstate.Link, reply *Reply) netip.Addr {
	sender := reply.Destination
	if arrival == nil || sender.Is4() && !r.Routes.InboundSource() {
		return netip.Addr{}
	}
	if sender.Is6() {
		r.query = netstate.Query{Packet: icmpext.Packet{Destination: sender}, VRF: arrival.VRF, Mark: reply.Mark}
		if back, err := r.Routes.Match(&r.query); err != nil || back.Source.IsValid() {
			return netip.Addr{}
		}
	}
	return nearest(arrival.Addresses, sender)
}
