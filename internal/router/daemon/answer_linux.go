package daemon

import (
	"errors"
	"hash/maphash"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// revealsNothing is the policy for packets that were read while the state was being lost.
var revealsNothing = &policy.Policy{}

func (l *loop) handle(p *intercept.Packet) {
	if l.Policy = l.fit.policy; l.lostTrack {
		l.Policy = revealsNothing
	}
	switch {
	case p.Kind.IsNote():
		l.Note(&p.Taken)
	case p.Kind == intercept.Trial:
		l.counters.blocked.Store(false)
	case p.Kind == intercept.Replacement:
		l.warn("cannot release a held packet", l.packets.Escort(p))
	default:
		l.reply(p)
	}
}

func (l *loop) reply(p *intercept.Packet) {
	var err error
	if l.outgoing, err = l.Answer(&p.Taken); err != nil {
		l.sent(p.Kind, false, err)
	} else if l.outgoing.Decapsulated {
		l.outlet.add(responder.Decapsulated, &l.outgoing)
	} else {
		if p.Kind == responder.Error && l.fit.setup.Trial {
			l.tryFirewall(l.outgoing)
		}
		l.outlet.add(p.Kind, &l.outgoing)
	}
	if p.Kind == responder.Probe { // a batch would reorder the two families
		l.outlet.flush()
	}
	switch {
	case p.Held && l.outgoing.Final:
		l.warn("cannot drop a held packet", l.packets.Discard(p))
	case p.Held:
		l.warn("cannot release a held packet", l.packets.Release(p))
	}
}

// sent counts what became of a packet.
func (l *loop) sent(kind responder.Kind, extended bool, err error) {
	if kind == intercept.Trial { // it is always dropped
		return
	}
	l.counters.count(kind, extended, err)
	if errors.Is(err, unix.EPERM) && (kind == responder.Expired || kind == responder.Error) {
		l.counters.dropped.Add(1)
		l.requestRefit()
	}
	if _, refused := errors.AsType[responder.Refusal](err); !refused {
		l.warn("cannot reply", err)
	}
}

// trialInterval is how often the firewall is tried for one source.
const trialInterval = time.Minute

// trials has a fixed size: a source that is crowded out is only tried sooner.
type trials [256]struct {
	source netip.Addr
	next   time.Time
}

var trialSeed = maphash.MakeSeed()

// tryFirewall sends a copy of the kernel's Time Exceeded as far as the firewall.
// It goes first, so that the source's next probe finds the result in force.
func (l *loop) tryFirewall(reply responder.Reply) {
	slot := &l.trials[maphash.Comparable(trialSeed, reply.Destination.As16())%uint64(len(l.trials))]
	if reply.Message[0] != icmpext.FamilyOf(reply.Destination).TimeExceeded() || slot.source == reply.Destination && time.Now().Before(slot.next) {
		return
	}
	slot.source, slot.next = reply.Destination, time.Now().Add(trialInterval)
	l.counters.blocked.Store(true) // until it is seen to pass
	reply.Message = slices.Clone(reply.Message)
	intercept.MakeTrial(reply.Message)
	l.outlet.add(intercept.Trial, &reply)
	l.outlet.flush()
}
