package intercept

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// Hook priorities.
const (
	first = math.MinInt32 + 1
	last  = math.MaxInt32 - 1
	// beforeNAT follows reassembly and precedes connection tracking.
	beforeNAT = -350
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
	*ruleset
	errors, notes                limiter
	late, input, forward, output *nftables.Chain
	vrfDevices, insideVRF        *nftables.Set
	takeError                    part
}

func (r *ruleset) addTransit() {
	audience := r.policy.Audience(policy.Anything)
	if audience == nil {
		return
	}
	p := r.policy
	t := transit{
		ruleset: r,
		errors:  r.limiter("errors", p.PerSourcePerSecond, p.ErrorsPerSecond),
		notes:   r.noteLimiter("notes"),
		late:    r.gate("late", nftables.ChainHookPrerouting, last),
		input:   r.hook("input", nftables.ChainHookInput, first),
		forward: r.gate("forward", nftables.ChainHookForward, first),
		output:  r.hook("output", nftables.ChainHookOutput, last),

		vrfDevices: r.linkSet("vrf_devices", r.vrfs), insideVRF: r.linkSet("inside_vrf", r.inVRF),
	}
	r.addOwnReplies()
	r.rule(t.output, priorityIs(ExpiredPriority), accept) // to save time
	t.takeError = r.handOver(kernelError)
	if r.firewall.Translates || r.firewall.DropsErrors {
		t.takeError = append(setPriority(takenPriority), accept...)
		leaving := r.hook("leaving", nftables.ChainHookPostrouting, last)
		for _, f := range families {
			r.rule(leaving, f.hasPriority(takenPriority), r.handOver(kernelError))
		}
	}
	expiry := t.addExpiry()
	for _, f := range families {
		if from := r.prefixSet("audience"+f.name, f, audience); from != nil {
			t.addNotes(f, from, expiry.addFamily(f, from))
			t.addErrors(f, from)
		}
	}
}

// gate hooks a chain that ordinary traffic does not enter. Every forwarded
// packet pays for these tests, so they are of the kinds that the kernel runs
// inline. Byte 8 is IPv4's TTL, and in IPv6 starts the source, which is never so low.
func (r *ruleset) gate(name string, hook *nftables.ChainHook, priority nftables.ChainPriority) *nftables.Chain {
	c, gate := r.chain(name), r.hook(name+"_gate", hook, priority)
	r.rule(gate, bitsAre(header, 8, ^byte(notedTTL), 0), goTo(c))
	ipv6 := bitsAre(header, 0, 0xF0, 0x60)
	r.rule(gate, ipv6, bitsAre(header, 7, ^byte(notedTTL), 0), goTo(c))
	if hook == nftables.ChainHookForward { // SRv6 wraps IPv4 in a packet with a hop limit of its own
		r.rule(gate, ipv6, priorityIs(raisedPriority), goTo(c))
	}
	return c
}

func (r *ruleset) noteLimiter(name string) limiter {
	return r.limiter(name, notesPerError*r.policy.PerSourcePerSecond, notesPerError*r.policy.ErrorsPerSecond)
}

// skipStreams ends a chain for TCP other than SYN, such as BGP with its TTL of 1.
func (r *ruleset) skipStreams(c *nftables.Chain) {
	const syn = 0x02
	r.rule(c, is(meta(expr.MetaKeyL4PROTO), unix.IPPROTO_TCP), bitsAre(transport, 13, syn, 0), accept)
}

// addNotes copies the packets that look like probes, and goes through take,
// if that is not nil, with those that expire here.
func (t *transit) addNotes(f family, audience *nftables.Set, take *nftables.Chain) {
	noting := func(hook *nftables.Chain, name string) *nftables.Chain {
		c := t.chain(name + f.name)
		t.rule(hook, f.lowTTL(), in(f.from(), audience), is(meta(expr.MetaKeyPKTTYPE), unix.PACKET_HOST), t.alive(), goTo(c))
		return c
	}
	arrived, departed := noting(t.late, "arrived"), noting(t.forward, "departed")
	if t.vrfs != nil {
		t.rule(arrived, in(meta(expr.MetaKeyIIF), t.vrfDevices), accept) // its second pass
	}
	if take != nil {
		t.rule(arrived, is(header(f.ttl, 1), 1), jump(take))
	}
	t.skipStreams(arrived)
	t.rule(arrived, t.notes.within(f, f.from()), t.copyOver(arrivedNote))
	t.skipStreams(departed)
	t.rule(departed, t.notes.within(f, f.from()), t.copyOver(departedNote))

	if t.sockets { // UDP for a closed port, whatever its TTL
		closed := t.chain("closed" + f.name)
		t.rule(t.input, f.matches(), is(meta(expr.MetaKeyL4PROTO), unix.IPPROTO_UDP), compare(header(f.ttl, 1), expr.CmpOpGt, notedTTL),
			in(f.from(), audience), is(meta(expr.MetaKeyPKTTYPE), unix.PACKET_HOST), t.alive(), goTo(closed))
		t.rule(closed, hasSocket, accept)
		t.rule(closed, t.notes.within(f, f.from()), t.copyOver(arrivedNote))
	}
}

// addErrors picks the kernel's errors as they are made, and takes them once the
// firewall has passed them and NAT has restored their quotes. They are not
// queued and changed in place, because newer kernels drop a queued error about
// a connection's first packet.
func (t *transit) addErrors(f family, audience *nftables.Set) {
	if t.firewall.DropsErrors && !t.Queues {
		return
	}
	c := t.chain("errors" + f.name)
	for _, typ := range f.extensible {
		t.rule(t.output, f.icmpType(typ), in(f.to(), audience), t.alive(), goTo(c))
	}
	t.rule(c, isNot(meta(expr.MetaKeySKUID), u32(math.MaxUint32)...), accept) // only a process's socket has an owner
	t.rule(c, is(meta(expr.MetaKeyOIF), u32(netstate.Loopback)...), accept)
	t.rule(c, in(meta(expr.MetaKeyOIF), t.vrfDevices), accept) // it comes again, with the real interface
	if f.is4() {
		t.rule(c, isNot(header(0, 1), 0x45), accept) // it echoes options
	} else {
		t.rule(c, bitsAre(header, f.source+f.addressLen, f.special, f.special), accept)
	}
	t.leaveToKernel(c, f)
	t.rule(c, t.errors.within(f, f.to()), t.takeError)
	t.rule(c, t.countLimited(responder.Error))
}

// leaveToKernel passes the errors for a source that is shown nothing wherever
// its packets arrive.
func (t *transit) leaveToKernel(c *nftables.Chain, f family) {
	var shown []netip.Prefix
	for i, rule := range t.policy.Rules {
		if !rule.Silent() {
			shown = append(shown, rule.From...)
			continue
		}
		if rule.Interfaces != nil || rule.VRFs != nil || rule.Key != nil {
			continue
		}
		if from := t.prefixSet(fmt.Sprintf("rule%d_to%s", i+1, f.name), f, rule.From); from != nil {
			match := in(f.to(), from)
			if earlier := t.prefixSet(fmt.Sprintf("before%d_to%s", i+1, f.name), f, policy.Merged(shown)); earlier != nil {
				match = append(match, notIn(f.to(), earlier)...)
			}
			t.rule(c, match, accept)
		}
	}
}

func (f family) lowTTL() part {
	return slices.Concat(f.matches(), bitsAre(header, f.ttl, ^byte(notedTTL), 0))
}
