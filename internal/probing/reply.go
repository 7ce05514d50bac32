package probing

import (
	"errors"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
)

// Reply is what answered a probe. It does not change.
type Reply struct {
	From netip.Addr
	// ICMP is unset when the target answered in TCP or UDP.
	ICMP       bool
	Type, Code uint8
	// Accepted is set for a SYN-ACK: the port is open.
	Accepted bool
	// MTU belongs to a "too big" error.
	MTU uint32
	// Extensions is never nil.
	Extensions *icmpext.Extensions
	// Unreadable says why all or part of an extension could not be read.
	Unreadable string
	// Rewritten is nil unless the quote is known to differ from the probe.
	Rewritten *Rewrite
}

// Rewrite is how the probe that an error quotes differs from the one sent.
type Rewrite struct {
	// Source and Destination are as quoted, and zero where they are as sent.
	Source, Destination netip.AddrPort
	Checksum            bool
	// The two DSCPs are zero unless they differ.
	SentDSCP, QuotedDSCP uint8
}

// noExtensions serves every reply without objects, since the struct is large.
var noExtensions icmpext.Extensions

// Reason returns the meaning of the reply: [icmpext.NotAnError] for an answer.
func (r *Reply) Reason() icmpext.Reason {
	if !r.ICMP {
		return icmpext.NotAnError
	}
	return icmpext.FamilyOf(r.From).Reason(r.Type, r.Code)
}

// Expired reports whether the reply is Time Exceeded. Any other ends its path.
func (r *Reply) Expired() bool { return r.Reason() == icmpext.TimeExceeded }

// Arrived reports whether the reply shows that a probe arrived at target.
func (r *Reply) Arrived(target netip.Addr) bool {
	return ShowsArrival(r.Reason(), r.From, r.Extensions, target)
}

// ShowsArrival is true of an answer, from whichever of its addresses the target
// sent it, and of the target's Port Unreachable. From another address, that is how
// firewalls reject. Time Exceeded from the target's address may be a NAT's.
func ShowsArrival(reason icmpext.Reason, from netip.Addr, e *icmpext.Extensions, target netip.Addr) bool {
	return reason == icmpext.NotAnError || reason == icmpext.PortUnreachable && sameHost(from, target) && e.Underlay.IsZero()
}

func sameHost(a, b netip.Addr) bool { return a.WithZone("") == b.WithZone("") }

// errorReply is the reply that a parsed error makes, or nil if it is to be
// discarded. err is what parsing returned.
func errorReply(from netip.Addr, m *icmpext.Message, err error) *Reply {
	if errors.Is(err, icmpext.ErrDiscard) {
		return nil
	}
	r := &Reply{From: from, ICMP: true, Type: m.Type, Code: m.Code, Extensions: &noExtensions}
	if !m.Extensions.IsZero() {
		r.Extensions = new(m.Extensions.Clone())
	}
	if err != nil {
		r.Unreadable = err.Error()
	}
	if m.Reason() == icmpext.TooBig {
		r.MTU = m.MTU
	}
	return r
}

// HasExtensions reports whether the reply holds any object.
func (r *Reply) HasExtensions() bool { return r.Extensions != &noExtensions }
