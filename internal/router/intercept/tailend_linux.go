package intercept

import (
	"math/bits"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// addTailEnd lowers a tunnelled packet's TTL to the outer one, which Linux
// does not. A small outer TTL crosses the decapsulation in our mark bits. They
// are believed only just after we have written that value, and not at all for a
// minute after other software has been seen to set any of them here.
func (b *builder) addTailEnd() {
	ours := b.setup.MarkMask
	if !b.policy.Underlay.PropagateTTL || b.aboveTunnels == nil || ours == 0 {
		return
	}
	input, prerouting := b.hook("tail_outer", atInput, last), b.hook("tail_inner", atPrerouting, first)
	outer, inner := b.chain("outer_ttl"), b.chain("inner_ttl")
	written, foreign := b.dynamicSet("ttl_marks", nftables.TypeMark, time.Second), b.dynamicSet("foreign_marks", nftables.TypeNFProto, time.Minute)
	ourBits := mark.masked(ours)
	distrust := all(foreign.remember(ipVersion.constant(ipv4.nfproto)), foreign.remember(ipVersion.constant(ipv6.nfproto)), accept)

	const why = "A tunnel's packet for this router"
	for _, p := range b.tunnelPorts {
		input.add(why, protocol.is(unix.IPPROTO_UDP), destinationPort.is(uint32(p)), goTo(outer))
	}
	for _, p := range []uint32{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6, unix.IPPROTO_GRE} {
		input.add(why, protocol.is(p), goTo(outer))
	}
	outer.add("Other software has set one of the daemon's mark bits", ourBits.isNot(0), distrust)
	prerouting.add("A packet out of a tunnel, with some of the daemon's mark bits", ourBits.isNot(0), inLink.in(b.linkSet("above_tunnels", b.aboveTunnels)), goTo(inner))
	most := uint32(1)<<min(bits.OnesCount32(ours), 5) - 2 // all bits set means an expiring packet
	for _, f := range families {
		outer.add("Ordinary traffic keeps its TTL", f.matches(), f.ttl.above(most), accept)
	}
	for _, c := range []*chain{outer, inner} {
		c.add("Other software has lately used those bits", ipVersion.in(foreign), accept)
	}
	inner.add("The daemon has not written this value", ourBits.notIn(written), distrust)
	for _, f := range families {
		for ttl := uint32(1); ttl <= most; ttl++ {
			value := spread(ttl, ours)
			outer.add("Keep the outer TTL in the mark", f.matches(), f.ttl.is(ttl), written.remember(mark.constant(value)), setMarkBits(ours, value), accept)
			inner.add("Lower the inner TTL to the outer one", mark.hasBits(ours, value), f.matches(), f.ttl.above(ttl), f.setTTL(ttl))
		}
	}
	inner.add("Leave the mark as it was", setMarkBits(ours, 0))
}

// spread puts the bits of n in the places of mask's.
func spread(n, mask uint32) (value uint32) {
	for ; n != 0; n, mask = n>>1, mask&(mask-1) {
		value |= n & 1 << bits.TrailingZeros32(mask)
	}
	return value
}
