package intercept

import (
	"encoding/binary"
	"hash/maphash"
	"time"

	"github.com/google/nftables/expr"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// Packet priorities by which the rules know the daemon's packets. Unlike a
// mark, a priority plays no part in routing.
const (
	// ExpiredPriority is for replies to expired packets.
	ExpiredPriority = 0x77680000 + iota<<4
	// ErrorPriority is for replacements of the kernel's errors.
	ErrorPriority
	// TrialPriority is for a reply that goes no further than the firewall.
	TrialPriority
	// takenPriority is put on an error of the kernel's that is to be replaced.
	takenPriority
	// raisedPriority is put on an expired packet that is let through routing.
	// IPv4 forwarding resets it, so the mark is needed too.
	raisedPriority
	rehearsalPriority
	beatPriority
	pausePriority
)

// The kinds of the daemon's own packets.
const (
	// Trial has [TrialPriority], and the firewall has passed it.
	Trial responder.Kind = "trial"
	// Replacement has [ErrorPriority], and is held for [Log.Escort].
	Replacement responder.Kind = "replacement"
)

// trialSign stands in two unused bytes of a trial's ICMP header. A firewall may
// change its priority or its mark, and it must still not get out.
const trialSign, trialSignAt = 0x7768, 6

// MakeTrial turns a Time Exceeded message into a trial.
func MakeTrial(message []byte) {
	binary.BigEndian.PutUint16(message[trialSignAt:], trialSign)
	message[2], message[3] = 0, 0
	binary.BigEndian.PutUint16(message[2:], icmpext.Checksum(message)) // the kernel redoes ICMPv6's
}

// carries leaves out a tunnel's outer packet, which inherits the priority.
func (f family) carries(p uint32) term { return all(priority.is(p), protocol.is(f.icmp)) }

// addOwnReplies sees the daemon's errors past other software's chains.
func (t *transit) addOwnReplies() {
	c := t.ownOutput
	// Tracking would call an error invalid, as its packet was dropped before it
	// was tracked, and would translate a replacement a second time.
	var untracked term
	if t.setup.Features.Notrack {
		untracked = untrack
	}
	if t.raises() || t.policy.Decapsulate != 0 {
		dummy := termOf("ip saddr set 192.0.0.8", &expr.Immediate{Register: 1, Data: []byte{192, 0, 0, 8}}, ipv4.writeHeader(ipv4.sourceAt, 4))
		c.add("With no IPv4 address, answer from the one that the kernel would", ipv4.from.is(0), ipv4.matches(), ipv4.carries(ExpiredPriority), dummy)
		for _, f := range families {
			c.add("The daemon's Time Exceeded belongs to no connection", f.carries(ExpiredPriority), untracked, accept)
		}
	}
	var escort *chain
	if t.setup.Escort {
		escort = t.hook("escort", atPostrouting, first)
	}
	for _, f := range families {
		if t.setup.Trial {
			c.add("A trial meets the firewall as that reply would", f.carries(TrialPriority), untracked, accept)
		}
		if escort == nil {
			c.add("An extended error was tracked and translated as the kernel's", f.carries(ErrorPriority), untracked, accept)
			continue
		}
		c.add("An extended error skips the output chains that the kernel's has passed", f.carries(ErrorPriority), untracked, t.hold())
		escort.add("An extended error skips the postrouting chains too", f.carries(ErrorPriority), t.hold())
	}
}

var clearedSeed = maphash.MakeSeed()

// cleared holds the sources to which the firewall has passed a trial. It is
// emptied when the firewall changes, or drops a reply after all.
func (t *transit) cleared(f family) *set {
	version := maphash.Comparable(clearedSeed, [2]uint64{t.setup.Firewall.Digest, t.setup.DroppedReplies})
	return t.set(setKind{name: "cleared" + f.name, key: f.addressType, timeout: 10 * time.Minute, version: version}, nil)
}

// addTrial ends a trial where it would leave the router.
func (t *transit) addTrial(f family) {
	t.leaving.add("A trial has passed the firewall, so the daemon may answer its destination",
		f.icmpType(f.timeExceeded), transportBytes(trialSignAt, 2).inHexadecimal().is(trialSign), sentByProcess,
		outLink.notIn(t.vrfDevices), t.cleared(f).remember(f.to), t.handOver(trialPassed))
}
