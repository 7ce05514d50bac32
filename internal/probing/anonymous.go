package probing

import (
	"net/netip"
	"slices"
	"time"
)

// An error that quotes only the UDP header is anonymous, since that header is the
// same in every probe of a flow. So is the answer of a UDP service.

// anonymity is what a flow knows for placing anonymous replies.
type anonymity struct {
	// anonymous is set once there has been one.
	anonymous bool
	// placed holds the latest answered probe of each TTL, since the last doubt.
	placed map[int]*Probe
	// unplaced holds when those came that no probe could be given.
	unplaced []time.Time
}

// HasAnonymousReplies reports whether a reply has come that did not say which probe it was for.
func (f *Flow) HasAnonymousReplies() bool { return f.anonymous }

// inFlight returns the probes that a reply at a time may be for.
func (f *Flow) inFlight(at time.Time) (probes []*Probe) {
	for _, p := range slices.Backward(f.open) {
		if at.Sub(p.Sent) >= f.ledger.prober.Timeouts.Wait {
			break
		}
		if !p.accounted && !p.Sent.After(at) {
			probes = append(probes, p)
		}
	}
	return probes
}

// ClearAt is the time from which an anonymous reply can only be for a new probe.
func (f *Flow) ClearAt() time.Time {
	for _, p := range slices.Backward(f.open) {
		if !p.accounted {
			return p.Sent.Add(f.ledger.prober.Timeouts.Wait)
		}
	}
	return time.Time{}
}

// AwaitClear returns at the flow's ClearAt.
func (t *Task) AwaitClear(f *Flow) {
	for t.Err() == nil && f.ClearAt().After(t.Now()) {
		t.Wait(f.ClearAt())
	}
}

// place returns the probe of an anonymous reply: the only one in flight, or one of
// the hop where its sender is known. Failing both, all in flight are in doubt.
func (f *Flow) place(from netip.Addr, at time.Time) *Probe {
	f.anonymous = true
	probes := f.inFlight(at)
	if len(probes) == 1 {
		return probes[0]
	}
	if p := f.placeBySender(probes, from, at); p != nil || len(probes) == 0 {
		return p
	}
	for _, p := range probes {
		p.Doubtful = true
	}
	clear(f.placed) // the path may have changed
	f.unplaced = append(f.unplaced, at)
	f.account(at)
	return nil
}

func (f *Flow) placeBySender(probes []*Probe, from netip.Addr, at time.Time) (best *Probe) {
	var known *Probe
	for _, p := range f.placed {
		if p.Reply.From == from {
			if known != nil {
				return nil
			}
			known = p
		}
	}
	if known == nil {
		return nil
	}
	offBy := func(p *Probe) time.Duration { return (at.Sub(p.Sent) - known.RTT).Abs() }
	for _, p := range probes {
		switch {
		case p.TTL != known.TTL:
		case best != nil && p.Size != best.Size:
			return nil // one of the two may be too big to arrive
		case best == nil || offBy(p) <= offBy(best):
			best = p
		}
	}
	return best
}

// learn notes where a sender answers.
func (f *Flow) learn(p *Probe, at time.Time) {
	if !f.anonymous {
		return
	}
	if f.placed == nil {
		f.placed = map[int]*Probe{}
	}
	if was := f.placed[p.TTL]; was != nil && was.Reply.From != p.Reply.From {
		clear(f.placed) // the other routers may have moved too
	}
	f.placed[p.TTL] = p
	f.account(at)
}

// account stops the wait for probes in doubt once there have been as many replies as probes.
func (f *Flow) account(at time.Time) {
	probes := f.inFlight(at)
	// A reply may have been for a probe that has since left the flight.
	var left time.Time
	for _, p := range f.open {
		if !p.accounted && at.Sub(p.Sent) >= f.ledger.prober.Timeouts.Wait {
			left = p.Sent.Add(f.ledger.prober.Timeouts.Wait)
		}
	}
	f.unplaced = slices.DeleteFunc(f.unplaced, func(t time.Time) bool { return t.Before(left) })
	if len(f.unplaced) < len(probes) || slices.ContainsFunc(probes, func(p *Probe) bool { return !p.Doubtful }) {
		return
	}
	f.unplaced = nil
	for _, p := range probes {
		p.accounted = true
		p.task.Wake()
	}
}
