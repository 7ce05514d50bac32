package intercept

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// addHeadEnd hands over the errors that quote a tunnel's packet. The kernel
// does nothing with those of UDP tunnels but learn the path MTU, so a copy will
// do. It relays some of the others, and so must wait for the daemon's verdict.
func (r *ruleset) addHeadEnd() {
	if r.policy.Audience(policy.Underlay) == nil {
		return
	}
	limits := r.limiter("underlay", r.policy.PerSourcePerSecond, r.policy.UnderlayPerSecond)
	input := r.hook("underlay", nftables.ChainHookInput, last)
	if r.underlayInVRF {
		r.noteErrorsInVRFs()
	}
	for _, f := range families {
		// SRv6 has no device, so its errors are always looked for.
		protocol, port := uint32(8+6), uint32(8+40+2)
		protocols := []byte{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6, unix.IPPROTO_GRE, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS}
		if f.is4() {
			protocol, port, protocols = 8+9, 8+20+2, protocols[:3]
		}
		c := r.chain("underlay" + f.name)
		for _, typ := range f.underlayErrors() {
			r.rule(input, f.icmpType(typ), r.alive(), goTo(c))
		}
		take := func(quotes, how part) {
			r.rule(c, quotes, limits.within(f, f.from()), how)
			r.rule(c, quotes, r.countLimited(responder.Underlay), accept)
		}
		copied := slices.Concat(r.copyOver(underlayError), accept)
		for _, p := range r.tunnelPorts {
			take(append(is(transport(protocol, 1), unix.IPPROTO_UDP), is(transport(port, 2), binary.BigEndian.AppendUint16(nil, p)...)...), copied)
		}
		held := copied
		if r.Queues && r.kernelRelays {
			held = r.enqueue(r.policy.LogGroup)
		}
		for _, p := range protocols {
			take(is(transport(protocol, 1), p), held)
		}
	}
}

// underlayErrors returns the ICMP types that a head-end translates.
func (f family) underlayErrors() []byte {
	if f.is4() {
		return []byte{3, 11}
	}
	return []byte{1, 2, 3}
}

// noteErrorsInVRFs copies the errors that enter a VRF, while their interface
// is still known. By the input hook the VRF's device has taken its place.
func (r *ruleset) noteErrorsInVRFs() {
	limits := r.limiter("underlay_notes", r.policy.PerSourcePerSecond, r.policy.UnderlayPerSecond)
	prerouting, inside := r.hook("underlay_arrived", nftables.ChainHookPrerouting, last), r.linkSet("underlay_vrfs", r.inVRF)
	for _, f := range families {
		for _, typ := range f.underlayErrors() {
			r.rule(prerouting, f.icmpType(typ), in(meta(expr.MetaKeyIIF), inside), r.alive(), limits.within(f, f.from()), r.copyOver(arrivedNote))
		}
	}
}

// addTailEnd lowers a tunnelled packet's TTL to the outer one, which Linux
// does not. A small outer TTL crosses the decapsulation in our mark bits.
func (r *ruleset) addTailEnd() {
	mask := r.policy.MarkMask
	if !r.policy.Underlay.PropagateTTL || !r.hasTunnels || !r.MayMark(r.policy, r.ruleMarks) {
		return
	}
	note, lower := r.chain("outer_ttl"), r.chain("inner_ttl")
	input := r.hook("tail_outer", nftables.ChainHookInput, last)
	prerouting := r.hook("tail_inner", nftables.ChainHookPrerouting, first)
	r.rule(prerouting, part{meta(expr.MetaKeyMARK)}, isNot(masked(u32(mask), u32(0)), u32(0)...), goTo(lower))
	most := byte(1<<min(bits.OnesCount32(mask), 5) - 2) // all bits set means an expiring packet
	for _, f := range families {
		low := append(f.matches(), compare(header(f.ttl, 1), expr.CmpOpLte, most)...)
		for _, p := range r.tunnelPorts {
			r.rule(input, low, is(meta(expr.MetaKeyL4PROTO), unix.IPPROTO_UDP), is(transport(2, 2), binary.BigEndian.AppendUint16(nil, p)...), goTo(note))
		}
		for _, p := range []byte{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6, unix.IPPROTO_GRE} {
			r.rule(input, low, is(meta(expr.MetaKeyL4PROTO), p), goTo(note))
		}
		for ttl := byte(1); ttl <= most; ttl++ {
			value := spread(ttl, mask)
			r.rule(note, f.matches(), is(header(f.ttl, 1), ttl), setMark(mask, value))
			r.rule(lower, markIs(mask, value), f.matches(), compare(header(f.ttl, 1), expr.CmpOpGt, ttl), f.setTTL(ttl))
			r.rule(lower, markIs(mask, value), f.matches(), setMark(mask, 0))
		}
	}
}

// spread puts the bits of n in the places of mask's.
func spread(n byte, mask uint32) (value uint32) {
	for ; n != 0; n, mask = n>>1, mask&(mask-1) {
		value |= uint32(n&1) << bits.TrailingZeros32(mask)
	}
	return value
}
