package intercept

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/responder"
	"github.com/whichhop/whichhop/internal/token"
)

// wrapped holds the protocols that SRv6 puts inside IPv6.
var wrapped = []byte{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6, unix.IPPROTO_ETHERNET}

// expiry is the rules that take expiring packets, for the daemon to answer.
type expiry struct {
	*transit
	// early is nil where there is no NAT.
	early *nftables.Chain
	// routed is nil where packets cannot be let through routing.
	routed     *nftables.Chain
	markIsOurs part
	wanted     limiter
}

// addExpiry returns nil while the kernel is to make every error.
func (t *transit) addExpiry() *expiry {
	if t.firewall.DropsExpired {
		return nil
	}
	e := &expiry{transit: t}
	if t.firewall.Translates {
		e.early, e.wanted = t.hook("early", nftables.ChainHookPrerouting, beforeNAT), t.noteLimiter("wanted")
	}
	if t.MayMark(t.policy, t.ruleMarks) {
		// If other software is seen to set all our bits, they mean nothing for a while.
		clash := t.dynamicSet("mark_clash", nftables.TypeMark, time.Minute)
		ours := t.policy.MarkMask
		key := part{meta(expr.MetaKeyMARK), masked(u32(0), u32(ours))}
		t.rule(t.late, markIs(ours, ours), notIn(meta(expr.MetaKeyIIF), t.vrfDevices), key, update(clash))
		e.markIsOurs = append(key, absent(clash))
		e.routed = t.chain("routed")
		t.rule(t.forward, markIs(ours, ours), e.markIsOurs, jump(e.routed))
		unwrap := t.chain("wrapped")
		t.rule(e.routed, bitsAre(header, 0, 0xF0, 0x60), priorityIs(raisedPriority), jump(unwrap))
		for _, inside := range wrapped { // by SRv6, since none that came so was marked
			t.rule(unwrap, is(meta(expr.MetaKeyL4PROTO), inside), setMark(ours, 0), t.handOver(routed))
		}
	}
	return e
}

// addFamily returns the chain that takes a packet or returns it.
func (e *expiry) addFamily(f family, audience *nftables.Set) *nftables.Chain {
	if e == nil {
		return nil
	}
	screen, take := e.chain("screen"+f.name), e.chain("take"+f.name)
	entry := e.chain("policy" + f.name)
	if e.early == nil {
		e.applyPolicy(entry, screen, f)
	} else {
		e.untranslated(entry, screen, f)
	}
	e.leaveAlone(screen, f)
	// The router's own addresses have no route either.
	hasRoute := &expr.Fib{Register: 1, FlagDADDR: true, FlagMARK: true, ResultOIF: true}
	e.rule(screen, is(hasRoute, u32(0)...), notIn(meta(expr.MetaKeyIIF), e.insideVRF), back)
	e.rule(screen, e.errors.within(f, f.from()), goTo(take))
	e.rule(screen, e.countLimited(responder.Expired), accept)

	if e.routed != nil {
		e.letRoute(take, f, audience)
	}
	// Under an "ip rule" these look-ups prove nothing: the packet may be for this router.
	if !e.policyRouted {
		e.rule(take, is(&expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true}, u32(unix.RTN_UNICAST)...), e.handOver(beforeRouting))
	}
	return entry
}

// untranslated passes on the packets that the policy wants and NAT has left
// alone, since only their quote is one that the sender recognises. It notes
// their addresses and port before NAT, and looks for them after it.
func (e *expiry) untranslated(c, next *nftables.Chain, f family) {
	flows := e.dynamicSet("flows"+f.name, nftables.MustConcatSetType(f.addressType, f.addressType, nftables.TypeInetService), time.Second)
	flow := append(f.addresses(), &expr.Payload{DestRegister: unix.NFT_REG32_00 + f.addressLen/2, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2})
	rules, note := e.chain("before_nat"+f.name), e.chain("wanted"+f.name)
	e.rule(e.early, f.expiring(), goTo(rules))
	e.applyPolicy(rules, note, f)
	e.rule(note, e.wanted.within(f, f.from()), flow, update(flows)) // so that no one source fills the set
	// An entry serves once, or it would pass a later packet that NAT makes alike.
	const remove = 2 // NFT_DYNSET_OP_DELETE
	e.rule(c, flow, part{lookup(flows)}, flow, part{&expr.Dynset{SrcRegKey: 1, SetName: flows.Name, SetID: flows.ID, Operation: remove}}, goTo(next))
}

// leaveAlone returns all that the kernel would not answer with Time Exceeded,
// or that only the kernel can answer rightly.
func (e *expiry) leaveAlone(c *nftables.Chain, f family) {
	links := e.forwarding6
	if f.is4() {
		links = e.forwarding4
	}
	e.rule(c, notIn(meta(expr.MetaKeyIIF), e.linkSet("forwarding"+f.name, links)), back)
	// With br_netfilter, frames that are only bridged come this way too.
	for _, b := range e.bridges {
		mac := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Len: 6}
		e.rule(c, is(meta(expr.MetaKeyIIF), u32(b.index)...), isNot(mac, b.mac[:]...), back)
	}
	kindInVRF := &expr.Fib{Register: 1, FlagDADDR: true, FlagIIF: true, ResultADDRTYPE: true}
	if e.inVRF != nil {
		e.rule(c, in(meta(expr.MetaKeyIIF), e.insideVRF), is(kindInVRF, u32(unix.RTN_LOCAL)...), back)
	}
	e.rule(c, bitsAre(header, f.source+f.addressLen, f.special, f.special), back)
	icmp := is(meta(expr.MetaKeyL4PROTO), f.icmp)
	if f.is4() {
		e.rule(c, icmp, isNot(transport(0, 1), 8), back)
		e.rule(c, isNot(header(0, 1), 0x45), back)                                                      // options, such as Router Alert
		e.rule(c, part{header(4, 4)}, isNot(masked([]byte{0, 0, 0x3F, 0xFF}, u32(0)), u32(0)...), back) // a fragment
		e.rule(c, is(header(f.source, 2), 169, 254), back)
		e.rule(c, is(header(f.source+f.addressLen, 2), 169, 254), back)
		return
	}
	e.rule(c, icmp, isNot(transport(0, 1), 128), back)
	for _, next := range []byte{unix.IPPROTO_HOPOPTS, unix.IPPROTO_FRAGMENT, unix.IPPROTO_ROUTING} {
		e.rule(c, is(header(6, 1), next), back)
	}
	for _, inside := range wrapped { // SRv6 might unwrap it, with our mark
		e.rule(c, is(meta(expr.MetaKeyL4PROTO), inside), back)
	}
	e.rule(c, bitsAre(header, f.source, f.special, f.special), back)
}

// applyPolicy decides in the kernel, so that a source which is shown nothing
// gets the kernel's own reply.
func (e *expiry) applyPolicy(c, take *nftables.Chain, f family) {
	for i, rule := range e.policy.Rules {
		from := e.prefixSet(fmt.Sprintf("rule%d_from%s", i+1, f.name), f, rule.From)
		if from == nil {
			continue
		}
		match := in(f.from(), from)
		if rule.Interfaces != nil || rule.VRFs != nil {
			match = append(match, in(meta(expr.MetaKeyIIF), e.linkSet(fmt.Sprintf("rule%d_links%s", i+1, f.name), e.covered[i]))...)
		}
		if rule.Key != nil { // only the daemon can check the rest of the token
			match = slices.Concat(match, is(meta(expr.MetaKeyL4PROTO), unix.IPPROTO_UDP), is(transport(8, 1), token.Version))
		}
		if rule.Silent() && rule.Key == nil {
			e.rule(c, match, back)
		} else {
			e.rule(c, match, goTo(take))
		}
	}
}

// letRoute gives a packet one more hop of life, so that the kernel routes it
// and the forward hook sees the way that it really chose.
func (e *expiry) letRoute(c *nftables.Chain, f family, audience *nftables.Set) {
	ours := e.policy.MarkMask
	// The MTU check precedes the forward hook, and would answer in our place.
	size := min(f.safeSize, e.leastMTU)
	if !f.is4() {
		size = max(size, 1280) - 40 // the field leaves out the header
	}
	small := compare(header(f.size, 2), expr.CmpOpLte, binary.BigEndian.AppendUint16(nil, uint16(size))...)
	raise := e.chain("raise" + f.name)
	e.rule(c, small, markIs(ours, 0), e.markIsOurs, goTo(raise))
	// A rule may yet refuse the packet, and a VRF's device will stand in for its interface.
	if e.policyRouted {
		e.rule(raise, e.copyOver(arrivedNote))
	}
	e.rule(raise, f.setTTL(2), setMark(ours, ours), setPriority(raisedPriority), accept)

	if e.ruleMarks == 0 { // no look-up will need the mark
		e.rule(e.routed, f.expiring(), f.markWithNextHop(), e.handOver(routedWithHop))
	}
	e.rule(e.routed, f.expiring(), setMark(ours, 0), e.handOver(routed))

	// Policy routing may deliver the packet here after all.
	e.rule(e.input, markIs(ours, ours), e.markIsOurs, f.matches(), is(header(f.ttl, 1), 2), f.setTTL(1), setMark(ours, 0), setPriority(0))

	// An expired packet earns no redirect. IPv4 quotes it with the TTL lowered,
	// and IPv6 as it is, in an option that may follow one with a MAC.
	if f.is4() {
		e.rule(e.output, f.icmpType(f.redirect), is(transport(8+f.ttl, 1), 1), in(f.to(), audience), drop)
		return
	}
	const redirectedHeader = 4
	for _, option := range []uint32{40, 48} {
		e.rule(e.output, f.icmpType(f.redirect), is(transport(option, 1), redirectedHeader), is(transport(option+8+f.ttl, 1), 2), in(f.to(), audience), drop)
	}
}
