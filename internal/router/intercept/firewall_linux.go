package intercept

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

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
)

// The kinds of the daemon's own packets.
const (
	// Trial has [TrialPriority], and the firewall has passed it.
	Trial responder.Kind = "trial"
	// Replacement has [ErrorPriority], and is held for [Log.Escort].
	Replacement responder.Kind = "replacement"
)

// Firewall is what the router's own firewall does. One that passes only
// "related" errors drops the daemon's, and passes the kernel's.
type Firewall struct {
	// DropsExpired makes the kernel answer expired packets, for the daemon to extend.
	DropsExpired bool
	// DropsErrors makes a replacement skip the chains that the kernel's error has passed.
	DropsErrors bool
	// Translates is set where there is NAT, which needs two more hooks on every packet's way.
	Translates bool
}

func priorityIs(priority uint32) part { return is(meta(expr.MetaKeyPRIORITY), u32(priority)...) }

func setPriority(priority uint32) part {
	return part{&expr.Immediate{Register: 1, Data: u32(priority)}, store(expr.MetaKeyPRIORITY)}
}

// hasPriority leaves out a tunnel's outer packet, which inherits the priority.
func (f family) hasPriority(priority uint32) part {
	return slices.Concat(priorityIs(priority), is(meta(expr.MetaKeyL4PROTO), f.icmp))
}

func (r *ruleset) addOwnReplies() {
	output := r.hook("own_output", nftables.ChainHookOutput, beforeNAT)
	var escort, trial *nftables.Chain
	if r.firewall.DropsErrors && r.Queues {
		escort = r.hook("escort", nftables.ChainHookPostrouting, first)
	}
	if r.firewall.DropsExpired {
		trial = r.hook("trial", nftables.ChainHookPostrouting, last)
	}
	// Tracking would call an error invalid, as its packet was dropped before it
	// was tracked, and would translate a replacement a second time.
	var untrack part
	if r.notrack {
		untrack = part{&expr.Notrack{}}
	}
	for _, f := range families {
		r.rule(output, f.hasPriority(ExpiredPriority), untrack, accept)
	}
	for _, f := range families {
		r.rule(output, f.hasPriority(TrialPriority), untrack, accept)
		r.rule(output, f.hasPriority(ErrorPriority), untrack)
		if escort != nil {
			r.rule(output, f.hasPriority(ErrorPriority), r.enqueue(r.policy.LogGroup))
			r.rule(escort, f.hasPriority(ErrorPriority), r.enqueue(r.policy.LogGroup))
		}
		if trial != nil {
			r.rule(trial, f.hasPriority(TrialPriority), r.handOver(trialPassed))
		}
	}
}
