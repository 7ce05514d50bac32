package responder

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
)

// HopSeed is the seed of [Taken.HopHash].
const HopSeed = 1

// hopHash is what nftables computes for "jhash rt nexthop mod 0xffffffff":
// Bob Jenkins's lookup3 hash, scaled to the modulus. The kernel reads the first
// 12 bytes of a longer key in the processor's order, and the rest as little-endian.
func hopHash(hop netip.Addr, bigEndian bool) uint32 {
	full, size := hop.As16(), uint32(hop.BitLen()/8)
	word := func(i int) uint32 { return binary.LittleEndian.Uint32(full[4*i:]) }
	start := 0xDEADBEEF + size + HopSeed
	v := [3]uint32{start, start, start}
	if hop.Is6() {
		for i := range v {
			if bigEndian {
				v[i] += bits.ReverseBytes32(word(i))
			} else {
				v[i] += word(i)
			}
		}
		for i, turn := range [...]int{4, 6, 8, 16, 19, 4} {
			x, y, z := &v[i%3], &v[(i+1)%3], &v[(i+2)%3]
			*x = (*x - *z) ^ bits.RotateLeft32(*z, turn)
			*z += *y
		}
	}
	v[0] += word(3)
	for i, turn := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		x, y := &v[(i+2)%3], v[(i+1)%3]
		*x = (*x ^ y) - bits.RotateLeft32(y, turn)
	}
	return uint32(uint64(v[2]) * math.MaxUint32 >> 32)
}

// gateways turns the kernel's hash of a next hop back into its address, which
// saves a look-up. An entry serves for one batch, so that a route which a chip
// has taken over is soon noticed.
type gateways struct {
	batch   uint64
	entries [1024]gateway
}

type gateway struct {
	batch uint64
	hash  uint32
	way   way
}

func (g *gateways) find(seen *routing, destination netip.Addr) (way, bool) {
	e := &g.entries[seen.hopHash%uint32(len(g.entries))]
	hop := e.way.nextHop
	return e.way, seen.hasHopHash && e.batch == g.batch && e.hash == seen.hopHash && e.way.link == seen.departure &&
		hop.BitLen() == destination.BitLen() && hop != destination
}

// learn leaves out a destination that is its own next hop: the kernel gives the
// same hash for a next hop of the other family.
func (g *gateways) learn(seen *routing, out way, destination netip.Addr) {
	if seen.hasHopHash && !out.byChip && out.nextHop.IsValid() && out.nextHop != destination {
		g.entries[seen.hopHash%uint32(len(g.entries))] = gateway{g.batch, seen.hopHash, out}
	}
}
