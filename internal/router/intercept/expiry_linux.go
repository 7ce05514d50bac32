package intercept

import (
	"fmt"
	"net"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/responder"
	"github.com/whichhop/whichhop/internal/token"
)

// wrapped holds the protocols that SRv6 puts inside IPv6.
var wrapped = []uint32{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6, unix.IPPROTO_ETHERNET}

// expiry is the rules of the exact mode. They give an expiring packet one more
// hop of life, so that the kernel routes it and the forward hook sees the way
// that it really chose. A packet that they return gets the kernel's own error.
type expiry struct {
	*transit
	routed *chain
	// wanted is used only where there is NAT.
	wanted limiter
	// marksAreOurs is false for a minute after other software has set all our bits.
	marksAreOurs, isRaised term
}

// addExpiry returns nil while the kernel is to make every error.
func (t *transit) addExpiry() *expiry {
	if !t.raises() {
		return nil
	}
	ours, clash := t.setup.MarkMask, t.dynamicSet("mark_clash", nftables.TypeMark, time.Minute)
	e := &expiry{transit: t, routed: t.chain("routed"), marksAreOurs: mark.masked(ours).notIn(clash)}
	e.isRaised = all(mark.hasBits(ours, ours), e.marksAreOurs)
	if t.setup.Firewall.TranslatesArrivals() {
		e.wanted = t.limiter("wanted", notesPerError*t.policy.PerSourcePerSecond, notesPerError*t.policy.ErrorsPerSecond)
	}
	t.late.add("Other software sets all the daemon's mark bits, so they mean nothing for a while",
		mark.hasBits(ours, ours), inLink.notIn(t.vrfDevices), clash.remember(mark.constant(ours)), clash.remember(mark.constant(0)))
	t.forward.add("A raised packet has been routed", e.isRaised, jump(e.routed))
	for _, inside := range wrapped { // by SRv6, since none that came so was raised
		e.routed.add("Take a raised packet that SRv6 has wrapped",
			notPlainIPv4, protocol.is(inside), priority.is(raisedPriority), setMarkBits(ours, 0), t.handOver(routedAndWrapped))
	}
	t.output.add("The daemon's own reply needs no more looking at", priority.is(ExpiredPriority), accept)
	return e
}

// addFamily takes packets from the chain that sees them after NAT, and needs
// the one that sees them before it if there is any.
func (e *expiry) addFamily(f family, audience *set, entered, arrived *chain) {
	wanted, screen, raise := e.chain("wanted"+f.name), e.chain("screen"+f.name), e.chain("raise"+f.name)
	arrived.add("The packet expires here", f.ttl.is(1), jump(wanted))
	if e.setup.Firewall.TranslatesArrivals() {
		e.untranslated(f, entered, wanted, screen)
	} else {
		e.applyPolicy(f, wanted, screen)
	}
	e.leaveAlone(f, screen)
	e.leaveHardCases(f, screen)
	screen.add("It is within the limits", e.errors.within(f, f.from), goTo(raise))
	screen.add("The kernel answers the excess", countLimited(responder.Expired), accept)
	e.addRaise(f, raise)
	e.hideRedirects(f, audience)
}

// applyPolicy decides in the kernel, so that a source which is shown nothing
// gets the kernel's own reply.
func (e *expiry) applyPolicy(f family, c, next *chain) {
	e.forExpiringTunnels(c, f, goTo(next))
	for i, rule := range e.policy.Rules {
		from := e.sourcesOf(i, f)
		if from == nil {
			continue
		}
		match := f.from.in(from)
		if rule.Interfaces != nil || rule.VRFs != nil {
			match = all(match, inLink.in(e.linkSet(fmt.Sprintf("rule%d_links", i+1), e.covered[i])))
		}
		if rule.Key != nil { // only the daemon can check the rest of the token
			match = all(match, protocol.is(unix.IPPROTO_UDP), transportBytes(8, 1).is(token.Version))
		}
		if rule.Silent() && rule.Key == nil {
			c.add(fmt.Sprintf("Rule %d reveals nothing", i+1), match, back)
		} else {
			c.add(fmt.Sprintf("Rule %d may reveal something", i+1), match, goTo(next))
		}
	}
}

// untranslated passes on the packets that the policy wants and NAT has left
// alone, since only their quote is one that the sender recognises.
func (e *expiry) untranslated(f family, before, after, next *chain) {
	flows := e.dynamicSet("flows"+f.name, nftables.MustConcatSetType(f.addressType, f.addressType, nftables.TypeInetService), time.Second)
	flow := f.from.followedBy(f.to).followedBy(destinationPort)
	rules, keep := e.chain("before_nat"+f.name), e.chain("keep_flow"+f.name)
	before.add("The packet expires here", f.ttl.is(1), jump(rules))
	e.applyPolicy(f, rules, keep)
	keep.add("Remember the flow as it was sent, within limits so that no one source fills the set", e.wanted.within(f, f.from), flows.remember(flow))
	after.add("NAT has left the flow alone. An entry serves once, or it would pass a packet that NAT makes alike", flow.in(flows), flows.forget(flow), goTo(next))
}

// leaveAlone returns all that the kernel would not answer with Time Exceeded.
func (e *expiry) leaveAlone(f family, c *chain) {
	c.add("The interface does not forward, or is too new to be known", inLink.notIn(e.linkSet("forwarding"+f.name, e.forwarding[f.name])), back)
	c.add("With br_netfilter, a frame that is only bridged comes this way too", e.onlyBridged(), back)
	insideVRF := e.linkSet("inside_vrf", e.inVRF)
	if e.setup.State.VRFs != nil {
		c.add("The packet is for this router, in a VRF",
			inLink.in(insideVRF), addressKind("daddr . iif", expr.Fib{FlagDADDR: true, FlagIIF: true}).is(unix.RTN_LOCAL), back)
	}
	c.add("The destination is not a global unicast address", f.toSpecial(), back)
	c.add("Of ICMP, only an echo request is a probe", protocol.is(f.icmp), f.messageType.isNot(f.echo), back)
	route := &expr.Fib{Register: 1, FlagDADDR: true, FlagMARK: true, ResultOIF: true}
	noRoute := field{termOf("fib daddr . mark oif", route), 4, true, named(map[uint32]string{0: "missing"})}.is(0)
	c.add("There is no route, or the packet is for this router", noRoute, inLink.notIn(insideVRF), back)
}

func (e *expiry) onlyBridged() term {
	var links []uint32
	var macs []element
	for _, l := range e.bridged {
		mac := make(net.HardwareAddr, 8) // a key is made of whole words
		copy(mac, l.MAC)
		links = append(links, l.Index)
		macs = append(macs, element{text: fmt.Sprint(l.Index, " . ", mac[:6]), key: string(hostOrder(l.Index)) + string(mac)})
	}
	own := e.set(setKind{name: "bridge_macs", key: nftables.MustConcatSetType(nftables.TypeIFIndex, nftables.TypeEtherAddr)}, macs)
	destination := payloadField("ether daddr", expr.PayloadBaseLLHeader, 0, 6)
	return all(inLink.in(e.linkSet("bridges", links)), inLink.followedBy(destination).notIn(own))
}

// leaveHardCases returns what only the kernel can answer rightly.
func (e *expiry) leaveHardCases(f family, c *chain) {
	const linkLocal = 169<<8 | 254
	// Routes are seldom given an MTU below these, and the MTU check precedes the forward hook.
	largest := min(552, e.leastMTU)
	if f.is4() {
		c.add("It has options, such as Router Alert", notPlainIPv4, back)
		c.add("It is a fragment", headerField("ip frag-off", 6, 2).masked(0x3FFF).isNot(0), back)
		c.add("Its source is link-local", headerBytes(f.sourceAt, 2).is(linkLocal), back)
		c.add("Its destination is link-local", headerBytes(f.sourceAt+4, 2).is(linkLocal), back)
	} else {
		largest = 1280 - 40 // the field leaves out the header
		for _, next := range []uint32{unix.IPPROTO_HOPOPTS, unix.IPPROTO_FRAGMENT, unix.IPPROTO_ROUTING} {
			c.add("It has an extension header that routers act on", headerField("ip6 nexthdr", 6, 1).is(next), back)
		}
		for _, inside := range wrapped {
			c.add("SRv6 might unwrap it, with the daemon's mark", protocol.is(inside), back)
		}
		c.add("Its source is not a global unicast address", f.fromSpecial(), back)
	}
	c.add("It may be too big for its route", f.length.above(largest), back)
	c.add("Other software has set one of the daemon's mark bits", mark.masked(e.setup.MarkMask).isNot(0), back)
	c.add("Other software has lately set them all", mark.masked(e.setup.MarkMask).in(e.setNamed("mark_clash")), back)
	if e.setup.Trial {
		c.add("No trial to this source has passed the firewall", f.from.notIn(e.cleared(f)), back)
	}
}

func (e *expiry) addRaise(f family, c *chain) {
	const leastMTU = 68
	ours := e.setup.MarkMask
	if e.setup.State.Rules.Selective || e.setup.Firewall.MarksArrivals() {
		c.add("Note its interface and its mark, which are lost on the way", e.copyOver(arrivedNote))
	} else if f.is4() {
		c.add("Note it, in case a route with a very small MTU refuses it", f.length.above(leastMTU), e.copyOver(arrivedNote))
	}
	c.add("Raise the TTL, so that the kernel routes the packet", f.setTTL(2), setMarkBits(ours, ours), setPriority(raisedPriority), accept)
	e.routed.add("Take a raised packet, with a hash of its next hop in the mark", f.expiring(), mark.setTo(f.nextHopHash()), e.handOver(routedWithHop))
	e.input.add("Policy routing has delivered a raised packet here, so put it back as it was",
		e.isRaised, f.matches(), f.ttl.is(2), f.setTTL(1), setMarkBits(ours, 0), setPriority(0))
}

// hideRedirects knows a raised packet by its quote. IPv4 quotes it with the TTL
// lowered, and IPv6 as it is, in an option that may follow one with a MAC.
func (e *expiry) hideRedirects(f family, audience *set) {
	const why, redirectedHeader = "An expired packet earns no redirect", 4
	if f.is4() {
		e.output.add(why, f.icmpType(f.redirect), transportBytes(8+f.ttlAt, 1).is(1), f.to.in(audience), drop)
		e.forQuotedTunnels(e.output, f, f.redirect, 8, transportBytes(8+f.ttlAt, 1).is(1), drop)
		return
	}
	for _, option := range []uint32{40, 48} {
		quotesRaised := all(transportBytes(option, 1).is(redirectedHeader), transportBytes(option+8+f.ttlAt, 1).is(2))
		e.output.add(why, f.icmpType(f.redirect), quotesRaised, f.to.in(audience), drop)
		e.forQuotedTunnels(e.output, f, f.redirect, option+8, quotesRaised, drop)
	}
}
