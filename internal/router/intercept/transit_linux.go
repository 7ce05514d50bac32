package intercept

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/responder"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// Hook priorities.
const (
	first = math.MinInt32 + 1
	last  = math.MaxInt32 - 1
)

const (
	// notedTTL is the highest TTL of a packet whose way is noted. A trace's
	// first probes to reach a router have less, and ordinary traffic far more.
	notedTTL = 7
	// notesPerError allows for the probes that a trace sends through a router.
	notesPerError = 16
)

// transit is the rules for packets from the sources that are shown something,
// and for the errors about them. docs/daemon.md walks through them.
type transit struct {
	*builder
	errors, notes limiter
	alive         term
	vrfDevices    *set

	late, input, forward, output *chain
	// early and leaving are hooks on every packet's way, and so are nil unless
	// other software calls for them.
	early, leaving *chain
}

func (b *builder) addTransit() {
	if !b.reveals(policy.Anything) && !slices.ContainsFunc(families, b.decapsulates) {
		return
	}
	p, firewall := b.policy, b.setup.Firewall
	t := &transit{
		builder: b, alive: b.alive(),
		errors: b.limiter("errors", p.PerSourcePerSecond, p.ErrorsPerSecond), notes: b.noteLimiter(),
		vrfDevices: b.linkSet("vrf_devices", b.setup.State.VRFs),
	}
	if firewall.TranslatesArrivals() || firewall.Arrival&setup.Rejects != 0 {
		t.early = t.gate("early", atPrerouting, first+1) // after a tail-end has lowered the TTL
	}
	t.late, t.input = t.gate("late", atPrerouting, last), b.hook("local_input", atInput, first)
	t.forward, t.output = t.gate("forwarded", atForward, first), b.hook("local_output", atOutput, last)
	if firewall.NAT || firewall.Output != 0 || b.setup.Escort {
		t.leaving = b.hook("leaving", atPostrouting, last)
	}
	t.addOwnReplies()
	expiry := t.addExpiry()
	for _, f := range families {
		if audience := b.audienceOf(f, policy.Anything); audience != nil {
			t.addNotes(f, audience, expiry)
			t.addErrors(f, audience)
		}
	}
}

// raises reports whether any expiring packet is let through routing.
func (t *transit) raises() bool { return t.setup.Mode == setup.Exact || t.setup.Trial }

// gate hooks a chain that ordinary traffic does not enter. Every forwarded
// packet pays for these tests, so they are of the kinds that the kernel runs inline.
func (t *transit) gate(name string, point hookPoint, hookPriority int32) *chain {
	gate, c := t.hook(name+"_gate", point, hookPriority), t.chain(name)
	gate.add("Look at a low TTL. In IPv6 this byte starts the source, which is never so low", ipv4.lowTTL(), goTo(c))
	gate.add("Look at a low hop limit", notPlainIPv4, ipv6.lowTTL(), goTo(c))
	if point == atForward && t.raises() {
		gate.add("SRv6 wraps a raised packet in one with a hop limit of its own", notPlainIPv4, priority.is(raisedPriority), goTo(c))
	}
	return c
}

// lowTTL does not test the family.
func (f family) lowTTL() term { return headerBytes(f.ttlAt, 1).hasBits(0xFF&^notedTTL, 0) }

func (b *builder) noteLimiter() limiter {
	return b.limiter("notes", notesPerError*b.policy.PerSourcePerSecond, notesPerError*b.policy.ErrorsPerSecond)
}

// addNote ends a chain with a copy for the daemon, unless the packet is part of a stream.
func (b *builder) addNote(c *chain, f family, limits limiter, prefix string) {
	const syn = 0x02
	c.add("TCP past its SYN, such as BGP, is no probe", protocol.is(unix.IPPROTO_TCP), transportBytes(13, 1).called("tcp flags").hasBits(syn, 0), accept)
	c.add("Note the packet's way, in case it causes an error", limits.within(f, f.from), b.copyOver(prefix))
}

// addNotes copies the packets that look like probes, and gives those that
// expire here to e, unless that is nil.
func (t *transit) addNotes(f family, audience *set, e *expiry) {
	probesAt := func(hook *chain, name string) *chain {
		c := t.chain(name + f.name)
		hook.add("A probe from a source that is shown something", f.matches(), f.ttl.atMost(notedTTL), f.from.in(audience), sentToThisHost, t.alive, goTo(c))
		if hook != t.forward {
			t.forExpiringTunnels(hook, f, f.matches(), sentToThisHost, t.alive, goTo(c))
		}
		if hook != t.forward && t.setup.State.VRFs != nil {
			c.add("A packet in a VRF comes by a second time", inLink.in(t.vrfDevices), accept)
		}
		return c
	}
	var entered *chain
	if t.early != nil {
		entered = probesAt(t.early, "entered")
	}
	arrived := probesAt(t.late, "arrived")
	if e != nil {
		e.addFamily(f, audience, entered, arrived)
	}
	if entered != nil {
		t.addNote(entered, f, t.notes, enteredNote)
	}
	t.addNote(arrived, f, t.notes, arrivedNote)
	t.addNote(probesAt(t.forward, "departed"), f, t.notes, departedNote)

	if t.setup.Features.Sockets {
		closed := t.chain("closed" + f.name)
		t.input.add("UDP for this router may be a probe whatever its TTL",
			f.matches(), protocol.is(unix.IPPROTO_UDP), f.ttl.above(notedTTL), f.from.in(audience), sentToThisHost, t.alive, goTo(closed))
		closed.add("An open port makes no error", hasSocket, accept)
		closed.add("Note the interface, for Port Unreachable", t.notes.within(f, f.from), t.copyOver(arrivedNote))
	}
}

// addErrors picks the kernel's errors as they are made, and takes them once the
// firewall has passed them and NAT has restored their quotes. They are not
// queued and changed in place, because newer kernels drop a queued error about
// a connection's first packet.
func (t *transit) addErrors(f family, audience *set) {
	c, take := t.chain("errors"+f.name), t.chain("take_error"+f.name)
	for _, typ := range f.extensible {
		t.output.add("An error that has room for objects", f.icmpType(typ), f.to.in(audience), t.alive, goTo(c))
	}
	t.forQuotedTunnels(t.output, f, f.timeExceeded, 8, t.alive, goTo(c))
	c.add("Only the kernel's own errors are extended", sentByProcess, accept)
	c.add("An error for this router stays as it is", outLink.is(netstate.Loopback), accept)
	c.add("In a VRF it comes by again, with the real interface", outLink.in(t.vrfDevices), accept)
	if f.is4() {
		c.add("An error that echoes options cannot be sent again", notPlainIPv4, accept)
	} else {
		c.add("An error for a link-local source stays as it is", f.toSpecial(), accept)
	}
	foreign := addressKind("saddr", expr.Fib{FlagSADDR: true}).isNot(unix.RTN_LOCAL)
	if t.setup.Firewall.NAT && t.setup.State.Rules.BySource {
		take.add("NAT has changed the source that it was routed by, so it could not be sent the same way again", foreign, accept)
	}
	if t.setup.IPsec.Present {
		c.add("IPsec chose this error's source by the quote, and would not do so for the daemon's", entersIPsec, foreign, accept)
		take.add("Take an error whose way out IPsec will choose", entersIPsec, t.handOver(encryptedError))
	}
	take.add("Take the error, for the daemon to send with objects", t.handOver(kernelError))
	t.leaveToKernel(c, f)
	if t.leaving == nil {
		c.add("It is within the limits", t.errors.within(f, f.to), goTo(take))
	} else {
		c.add("It is within the limits, and will be taken after the last chain", t.errors.within(f, f.to), setPriority(takenPriority), accept)
		t.leaving.add("The firewall has passed an error that was picked", f.carries(takenPriority), goTo(take))
	}
	c.add("The excess goes out as the kernel made it", countLimited(responder.Error))
	if t.setup.Trial {
		t.addTrial(f)
	}
}

// leaveToKernel passes the errors for a source that is shown nothing wherever
// its packets arrive.
func (t *transit) leaveToKernel(c *chain, f family) {
	if t.decapsulates(f) {
		silent := t.chain("silent" + f.name)
		c.add("A rule may reveal nothing", jump(silent))
		t.forQuotedTunnels(silent, f, f.timeExceeded, 8, back)
		c = silent
	}
	var shown []netip.Prefix
	for i, rule := range t.policy.Rules {
		if !rule.Silent() {
			shown = append(shown, rule.From...)
			continue
		}
		if rule.Interfaces != nil || rule.VRFs != nil || rule.Key != nil {
			continue
		}
		if from := t.sourcesOf(i, f); from != nil {
			match := f.to.in(from)
			if earlier := t.prefixSet(fmt.Sprintf("before_rule%d_from", i+1), f, policy.Merged(shown)); earlier != nil {
				match = all(match, f.to.notIn(earlier))
			}
			c.add(fmt.Sprintf("Rule %d reveals nothing", i+1), match, accept)
		}
	}
}

// sourcesOf returns nil if a rule of the policy has no prefix of the family.
func (t *transit) sourcesOf(rule int, f family) *set {
	return t.prefixSet(fmt.Sprintf("rule%d_from", rule+1), f, t.policy.Rules[rule].From)
}
