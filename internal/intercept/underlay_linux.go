package intercept

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/policy"
)

// addHeadEnd copies the errors that quote a VXLAN packet. The kernel still gets
// them, to learn the path MTU from.
func (r *ruleset) addHeadEnd() {
	if r.vxlanPorts == nil || !slices.ContainsFunc(r.policy.Rules, func(rule policy.Rule) bool { return rule.Reveal&policy.Underlay != 0 }) {
		return
	}
	take := r.chain("underlay_take")
	r.rule(take, r.copyOver(underlayError))
	limits := r.limit("underlay", r.policy.UnderlayPerSecond, accept, func(family) *nftables.Chain { return take })
	input := r.hook("underlay", nftables.ChainHookInput, last)
	for _, f := range families {
		types, protocol, port := []byte{1, 2, 3}, uint32(8+6), uint32(8+40+2)
		if f.is4() {
			types, protocol, port = []byte{3, 11}, 8+9, 8+20+2
		}
		for _, typ := range types {
			for _, p := range r.vxlanPorts {
				r.rule(input, f.icmpType(typ), is(transport(protocol, 1), unix.IPPROTO_UDP),
					is(transport(port, 2), binary.BigEndian.AppendUint16(nil, p)...), goTo(limits))
			}
		}
	}
}

// addTailEnd lowers a tunnelled packet's TTL to the outer one, which Linux
// does not. A small outer TTL crosses the decapsulation in our mark bits.
func (r *ruleset) addTailEnd() {
	mask := r.policy.MarkMask
	if !r.policy.Underlay.PropagateTTL || r.vxlanPorts == nil || !r.Rewrites || r.ruleMarks&mask != 0 {
		return
	}
	note, lower := r.chain("outer_ttl"), r.chain("inner_ttl")
	input := r.hook("tail_outer", nftables.ChainHookInput, last)
	prerouting := r.hook("tail_inner", nftables.ChainHookPrerouting, first)
	r.rule(prerouting, part{meta(expr.MetaKeyMARK)}, isNot(masked(u32(mask), u32(0)), u32(0)...), goTo(lower))
	most := byte(1<<min(bits.OnesCount32(mask), 5) - 2) // all bits set means an expiring packet
	for _, f := range families {
		for _, p := range r.vxlanPorts {
			r.rule(input, f.matches(), is(meta(expr.MetaKeyL4PROTO), unix.IPPROTO_UDP), is(transport(2, 2), binary.BigEndian.AppendUint16(nil, p)...),
				compare(header(f.ttl, 1), expr.CmpOpLte, most), goTo(note))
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
