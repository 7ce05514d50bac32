package intercept

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/policy"
	"github.com/whichhop/whichhop/internal/token"
)

// Log prefixes, which tell the reader how a packet was taken.
const (
	probeRequest  = "probe"
	underlayError = "underlay"
	beforeRouting = "expired"
	routed        = "routed"
	routedWithHop = "routed, next hop in mark"
)

const (
	first = math.MinInt32 + 1
	last  = math.MaxInt32 - 1
	// beforeNAT follows reassembly and precedes connection tracking.
	beforeNAT = -350

	maxSources = 65536
)

// addExpiry writes the rules for expiring packets. docs/architecture.md walks
// through them.
func (r *ruleset) addExpiry() {
	if !slices.ContainsFunc(r.policy.Rules, func(rule policy.Rule) bool { return !rule.Silent() }) {
		return
	}
	e := expiry{ruleset: r}
	e.early = r.hook("early", nftables.ChainHookPrerouting, beforeNAT)
	e.late = r.hook("late", nftables.ChainHookPrerouting, last)
	// An "ip rule" that looked at our bits could send the packet another way.
	if r.Rewrites && r.ruleMarks&r.policy.MarkMask == 0 {
		e.input = r.hook("input", nftables.ChainHookInput, first)
		e.forward = r.hook("forward", nftables.ChainHookForward, first)
		e.output = r.hook("output", nftables.ChainHookOutput, first)
	}
	var screens []*nftables.Chain
	limits := r.limit("errors", r.policy.ErrorsPerSecond, accept, func(f family) *nftables.Chain {
		screen, take := e.addFamily(f)
		screens = append(screens, screen)
		return take
	})
	for _, screen := range screens {
		r.rule(screen, goTo(limits))
	}
}

type expiry struct {
	*ruleset
	early, late *nftables.Chain
	// These are nil where packets cannot be let through routing.
	input, forward, output *nftables.Chain
}

// addFamily returns the chains that go before and after the rate limits.
func (e *expiry) addFamily(f family) (screen, take *nftables.Chain) {
	pairs := e.set(&nftables.Set{
		Name: "pairs" + f.name, KeyType: nftables.MustConcatSetType(f.addressType, f.addressType),
		Dynamic: true, HasTimeout: true, Timeout: time.Second, Size: maxSources,
	}, nil)
	// The addresses of a packet that the policy wants are noted before NAT. If
	// they are still found after it they were not translated, and the quote
	// will be one that the sender recognises.
	rules, note := e.chain("policy"+f.name), e.chain("note"+f.name)
	e.rule(e.early, f.expiring(), goTo(rules))
	e.applyPolicy(rules, note, f)
	e.rule(note, f.addresses(), update(pairs))

	screen, take = e.chain("screen"+f.name), e.chain("take"+f.name)
	e.rule(e.late, f.expiring(), in(meta(expr.MetaKeyNFPROTO), e.heartbeat), f.addresses(), part{lookup(pairs)}, goTo(screen))
	e.leaveAlone(screen, f)
	if e.forward != nil {
		e.letRoute(take, pairs, f)
	}
	hasRoute := &expr.Fib{Register: 1, FlagDADDR: true, FlagMARK: true, ResultOIF: true}
	e.rule(take, isNot(hasRoute, u32(0)...), e.handOver(beforeRouting))
	return screen, take
}

// leaveAlone passes all that the kernel would not answer with Time Exceeded,
// or that only the kernel can answer rightly.
func (e *expiry) leaveAlone(c *nftables.Chain, f family) {
	links := e.forwarding6
	if f.is4() {
		links = e.forwarding4
	}
	e.rule(c, notIn(meta(expr.MetaKeyIIF), e.linkSet("forwarding"+f.name, links)), accept)
	e.rule(c, isNot(meta(expr.MetaKeyPKTTYPE), unix.PACKET_HOST), accept)
	// With br_netfilter, frames that are only bridged come this way too.
	for _, b := range e.bridges {
		mac := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Len: 6}
		e.rule(c, is(meta(expr.MetaKeyIIF), u32(b.index)...), isNot(mac, b.mac...), accept)
	}
	kind := &expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true}
	for _, own := range []uint32{unix.RTN_LOCAL, unix.RTN_BROADCAST, unix.RTN_ANYCAST, unix.RTN_MULTICAST} {
		e.rule(c, is(kind, u32(own)...), accept)
	}
	icmp := is(meta(expr.MetaKeyL4PROTO), f.icmp)
	destination := f.source + f.addressLen
	if f.is4() {
		e.rule(c, icmp, isNot(transport(0, 1), 8), accept)
		e.rule(c, isNot(header(0, 1), 0x45), accept) // options, such as Router Alert
		e.rule(c, part{header(6, 2)}, isNot(masked([]byte{0x3F, 0xFF}, []byte{0, 0}), 0, 0), accept)
		e.rule(c, is(header(f.source, 2), 169, 254), accept)
		e.rule(c, is(header(destination, 2), 169, 254), accept)
		return
	}
	e.rule(c, icmp, isNot(transport(0, 1), 128), accept)
	e.rule(c, is(header(6, 1), unix.IPPROTO_HOPOPTS), accept)
	e.rule(c, is(header(6, 1), unix.IPPROTO_FRAGMENT), accept)
	e.rule(c, compare(header(f.source, 1), expr.CmpOpGte, 0xFE), accept)
	e.rule(c, compare(header(destination, 1), expr.CmpOpGte, 0xFE), accept)
}

// applyPolicy decides in the kernel, so that a source which is shown nothing
// gets the kernel's own reply.
func (e *expiry) applyPolicy(c, take *nftables.Chain, f family) {
	for i, rule := range e.policy.Rules {
		from := e.prefixSet(fmt.Sprintf("rule%d_from%s", i+1, f.name), f, rule.From)
		if from == nil {
			continue
		}
		match := in(header(f.source, f.addressLen), from)
		if rule.Interfaces != nil {
			match = append(match, in(meta(expr.MetaKeyIIF), e.linkSet(fmt.Sprintf("rule%d_links%s", i+1, f.name), e.covered[i]))...)
		}
		if rule.Key != nil { // only the daemon can check the rest of the token
			match = slices.Concat(match, is(meta(expr.MetaKeyL4PROTO), unix.IPPROTO_UDP), is(transport(8, 1), token.Version))
		}
		if rule.Silent() && rule.Key == nil {
			e.rule(c, match, accept)
		} else {
			e.rule(c, match, goTo(take))
		}
	}
}

// letRoute gives a packet one more hop of life, so that the kernel routes it
// and the forward hook sees the way that it really chose.
func (e *expiry) letRoute(c *nftables.Chain, pairs *nftables.Set, f family) {
	ours := e.policy.MarkMask
	// The MTU check precedes the forward hook, and would answer in our place.
	size := min(f.safeSize, e.leastMTU)
	if !f.is4() {
		size = max(size, 1280) - 40 // the field leaves out the header
	}
	small := compare(header(f.size, 2), expr.CmpOpLte, binary.BigEndian.AppendUint16(nil, uint16(size))...)
	e.rule(c, small, markIs(ours, 0), f.setTTL(2), setMark(ours, ours), accept)

	taken := append(markIs(ours, ours), f.expiring()...)
	if e.ruleMarks == 0 { // no look-up will need the mark
		e.rule(e.forward, taken, f.markWithNextHop(), e.handOver(routedWithHop))
	}
	e.rule(e.forward, taken, setMark(ours, 0), e.handOver(routed))

	// Policy routing may deliver the packet here after all.
	e.rule(e.input, markIs(ours, ours), f.matches(), is(header(f.ttl, 1), 2), f.setTTL(1), setMark(ours, 0))

	// An expired packet earns no redirect. In both families a redirect has the
	// packet's destination at byte 24.
	about := part{header(f.source+f.addressLen, f.addressLen), f.second(expr.PayloadBaseTransportHeader, 24), lookup(pairs)}
	e.rule(e.output, f.icmpType(f.redirect), about, drop)
}
