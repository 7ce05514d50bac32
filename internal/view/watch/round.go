package watch

import (
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

// round is a trace.Round, and what later ones have shown of the time when it was made.
type round struct {
	trace.Round
	// limited is set if the target was at its rate limit, and unsteady if each flow
	// took several paths.
	limited, unsteady bool
}

func newRound(r trace.Round) round {
	r.Hops = withRefusalInPlace(r)
	made := round{Round: r}
	made.limited, made.unsteady = made.found(trace.RateLimited), made.found(trace.PerPacket)
	return made
}

func (r *round) found(kinds ...trace.FindingKind) bool {
	return slices.ContainsFunc(r.Findings, func(f trace.Finding) bool { return slices.Contains(kinds, f.Kind) })
}

// explainBy takes on another round's verdicts, and reports whether any was new.
func (r *round) explainBy(other round) bool {
	changed := other.limited && !r.limited || other.unsteady && !r.unsteady
	r.limited, r.unsteady = r.limited || other.limited, r.unsteady || other.unsteady
	return changed
}

func (r *round) end() trace.Hop { return r.Hops[len(r.Hops)-1] }

// missed reports whether the host left the round unanswered. It may answer with a
// refusal, or from another of its addresses; and a reply that could not be used is no loss.
func (r *round) missed() bool {
	end := r.end()
	if len(end.Responders) == 0 {
		return end.Sent > 0
	}
	reply := &end.Responders[0]
	fromHost := reply.Address.WithZone("") == r.Target.Address.WithZone("") || reply.Reason() == icmpext.PortUnreachable && !r.found(trace.Filtered)
	return !r.Reached && (!fromHost || !refusal(*reply, r.Target))
}

// expected returns who is known to answer the flow at a silent hop, or nil.
func (r *round) expected(ttl int) *trace.Responder {
	if i := slices.IndexFunc(r.Expected, func(h trace.Hop) bool { return h.TTL == ttl }); i >= 0 {
		return &r.Expected[i].Responders[0]
	}
	return nil
}

// passed is the furthest hop that a round shows probes to get to. A refusal does
// not count: it may answer a probe of any later hop.
func passed(r trace.Round) (last trace.Hop) {
	for _, h := range r.Hops {
		if len(h.Responders) > 0 && !refusal(h.Responders[0], r.Target) {
			last = h
		}
	}
	return last
}

func refusal(r trace.Responder, target trace.Target) bool {
	return r.Reason() != icmpext.TimeExceeded && !r.Arrived(target.Address)
}

// withRefusalInPlace moves a router's refusal to the hop after that router. When
// it refuses only now and then, the probe that it answers may be of any later hop.
func withRefusalInPlace(r trace.Round) []trace.Hop {
	last, end := passed(r), r.Hops[len(r.Hops)-1]
	if last.TTL == 0 || end.TTL <= last.TTL+1 || len(end.Responders) == 0 || !identityOf(&end.Responders[0]).Alike(identityOf(&last.Responders[0])) {
		return r.Hops
	}
	end.TTL = last.TTL + 1
	return append(slices.Clone(r.Hops[:end.TTL-r.Hops[0].TTL]), end)
}
