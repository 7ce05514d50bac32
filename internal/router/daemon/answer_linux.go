package daemon

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// trialInterval is how often a firewall that drops our replies is tried again.
const trialInterval = time.Minute

// answer deals with one batch of packets, and reports whether there was one.
func (d *daemon) answer() (bool, error) {
	more, err := d.packets.Read()
	// Looking only now means that no packet is answered from a state older than itself.
	d.followChanges()
	d.routes.Forget()
	for d.packets.Next(&d.packet) {
		d.handle(&d.packet)
	}
	for _, s := range d.senders {
		s.flush()
	}
	if errors.Is(err, intercept.ErrOverrun) {
		d.counters.overruns.Add(1)
	}
	return more, err
}

func (d *daemon) senderOf(kind responder.Kind) *sender {
	for _, s := range d.senders {
		if s.kind == kind {
			return s
		}
	}
	return nil
}

func (d *daemon) handle(p *intercept.Packet) {
	switch {
	case p.Kind.IsNote():
		d.Note(&p.Taken)
	case p.Kind == intercept.Trial:
		d.firewall.DropsExpired, d.stale = false, true
	case p.Kind == intercept.Replacement:
		d.warn("cannot release a held packet", d.packets.Escort(p))
	default:
		d.reply(p)
	}
}

func (d *daemon) reply(p *intercept.Packet) {
	reply, err := d.Answer(&p.Taken)
	if err != nil {
		d.sent(p.Kind, false, err)
	} else {
		d.senderOf(p.Kind).add(&reply)
	}
	if p.Kind == responder.Probe { // a batch would reorder the two families
		d.senderOf(p.Kind).flush()
	}
	switch {
	case p.Kind == responder.Error && err == nil:
		d.tryFirewall(&reply)
	case p.Held && reply.Final:
		d.warn("cannot drop a held packet", d.packets.Discard(p))
	case p.Held:
		d.warn("cannot release a held packet", d.packets.Release(p))
	}
}

// sent counts what became of a packet, or else asks for its reply to be sent again.
func (d *daemon) sent(kind responder.Kind, extended bool, err error) (again bool) {
	if kind == intercept.Trial {
		return false
	}
	if errors.Is(err, unix.EPERM) && d.yieldToFirewall(kind) {
		return true
	}
	d.counters.count(kind, extended, err)
	if _, refused := errors.AsType[responder.Refusal](err); !refused {
		d.warn("cannot reply", err)
	}
	return false
}

// yieldToFirewall changes the rules after the firewall has dropped a reply, and
// reports whether that reply can now get through.
func (d *daemon) yieldToFirewall(kind responder.Kind) bool {
	switch {
	case kind == responder.Expired && !d.firewall.DropsExpired:
		d.warn("the kernel makes Time Exceeded for now", errors.New("the firewall dropped a reply: to name every equal-cost path, accept outgoing ICMP Time Exceeded whatever its connection state"))
		d.firewall.DropsExpired, d.nextTrial, d.stale = true, time.Now().Add(trialInterval), true
	case kind == responder.Error && !d.firewall.DropsErrors:
		d.firewall.DropsErrors = true
		return d.refresh() == nil && d.table.Queues
	}
	return false
}

// tryFirewall sends a copy of the kernel's Time Exceeded as far as the firewall.
func (d *daemon) tryFirewall(reply *responder.Reply) {
	expired := reply.Message[0] == icmpext.FamilyOf(reply.Destination).TimeExceeded()
	if d.firewall.DropsExpired && expired && !d.stale && time.Now().After(d.nextTrial) {
		d.nextTrial = time.Now().Add(trialInterval)
		d.senderOf(intercept.Trial).add(reply)
	}
}
