package intercept

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// addBridgePorts hooks every bridge at once. A hook on each port would go with
// its port, and the kernel then drops all that waits in any NFQUEUE.
func (b *builder) addBridgePorts() {
	if b.bridged == nil || !b.reveals(policy.IncomingSub|policy.OutgoingSub) {
		return
	}
	var stacked []uint32
	for _, l := range b.links {
		if l.Bundle == netstate.InBridge && l.Members != nil {
			stacked = append(stacked, l.Index)
		}
	}
	bonds := b.linkSet("ports_with_members", stacked)
	if b.reveals(policy.IncomingSub) {
		b.enterAt(b.hook("ports_in", atPrerouting, first), b.entryChains(policy.IncomingSub), inLink.notIn(bonds))
	}
	if b.reveals(policy.OutgoingSub) {
		b.stopRehearsals(b.hook("ports_out", atOutput, first), outLink.notIn(bonds))
	}
}

// addDevices hooks each member of a bond, and each device on which another
// ingress chain may reject a packet before any IP hook has seen it.
func (b *builder) addDevices() {
	var entries map[string]*chain
	for _, l := range b.links {
		// The index is in the name because the kernel removes a chain along with its device.
		hook := func(point hookPoint) *chain {
			c := b.hook(fmt.Sprintf("%s_%d_%x", point.name, l.Index, l.Name), point, first)
			c.hook.device = l.Name
			return c
		}
		member := l.Bundle == netstate.InBond && l.Members == nil
		if member && b.reveals(policy.IncomingSub) || slices.Contains(b.setup.Firewall.RejectsAtIngress, l.Name) && b.reveals(policy.Anything) {
			if entries == nil {
				entries = b.entryChains(policy.Anything)
			}
			b.enterAt(hook(atIngress), entries, term{})
		}
		if member && b.reveals(policy.OutgoingSub) {
			b.stopRehearsals(hook(atEgress), term{})
		}
	}
}

// entryChains returns, by family, a chain that notes the probes of those who may be shown the objects.
func (b *builder) entryChains(objects policy.Reveal) map[string]*chain {
	chains, limits := map[string]*chain{}, b.noteLimiter()
	// Ordinary traffic may use traceroute's ports too, and must not crowd out the other notes.
	distant := b.limiter("distant_notes", b.policy.PerSourcePerSecond, b.policy.ErrorsPerSecond)
	for _, f := range families {
		if audience := b.audienceOf(f, objects); audience != nil {
			c := b.chain("entered" + f.name)
			b.forExpiringTunnels(c, f, limits.within(f, f.from), b.copyOver(enteredNote), accept)
			c.add("The source is not shown this", f.from.notIn(audience), accept)
			c.add("Note it, in case it is for a closed port here", f.ttl.above(notedTTL), distant.within(f, f.from), b.copyOver(enteredNote))
			c.add("That is all for a high TTL", f.ttl.above(notedTTL), accept)
			b.addNote(c, f, limits, enteredNote)
			chains[f.name] = c
		}
	}
	return chains
}

func (b *builder) enterAt(hook *chain, entries map[string]*chain, only term) {
	// From 33280 to 33535. These hooks cannot tell which ports are closed, nor which packets are for this router.
	traceroutePort := all(protocol.is(unix.IPPROTO_UDP), destinationPort.hasBits(0xFF00, 33434&0xFF00))
	for _, f := range families {
		if c := entries[f.name]; c != nil {
			hook.add("A packet that looks like a probe", etherType.is(f.etherType), f.ttl.atMost(notedTTL), only, goTo(c))
			hook.add("UDP for one of traceroute's ports may be a probe whatever its TTL", etherType.is(f.etherType), traceroutePort, only, goTo(c))
		}
	}
}

// stopRehearsals knows a frame of [Bundles] in two ways, in case other software changes one of them.
func (b *builder) stopRehearsals(hook *chain, only term) {
	for _, sign := range []term{mark.is(rehearsalMark), priority.is(rehearsalPriority)} {
		hook.add("Report the member that a rehearsal came to, and end it", sign, only, logTo(b.policy.LogGroup+1, rehearsed), drop)
	}
}
