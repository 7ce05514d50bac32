package pathdiff

import (
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// side is one of the two traces, and knows what it may have missed.
type side struct {
	*topology.Map
	result trace.Result
	hops   map[int]trace.Hop
	// twin gives the same router in the other trace.
	twin map[*topology.Router]*topology.Router
	// oneFlow is set for a plain trace that is compared with a multipath one.
	oneFlow bool
	// unexplored is the distance past which a listed path was not followed, or zero.
	unexplored int
	// ended is set if the last hop gave a final answer, so that nothing lies beyond.
	ended bool
}

func newSide(result, other trace.Result) *side {
	s := &side{
		Map: topology.Of(result), result: result, hops: map[int]trace.Hop{}, twin: map[*topology.Router]*topology.Router{},
		oneFlow: result.Graph == nil && other.Graph != nil,
	}
	for _, hop := range result.Hops {
		s.hops[hop.TTL], s.ended = hop, slices.ContainsFunc(hop.Responders, final)
	}
	for _, r := range slices.Backward(s.Routers) {
		if result.Graph != nil && slices.ContainsFunc(s.From(r), func(l trace.Link) bool { return l.NotFollowed && !l.Dead() }) {
			s.unexplored = r.TTL
		}
	}
	return s
}

func final(r trace.Responder) bool { return r.Reason() != icmpext.TimeExceeded }

// silent reports whether the trace says nothing of a distance.
func (s *side) silent(ttl int) bool {
	if hop, probed := s.hops[ttl]; probed {
		return len(hop.Responders) == 0
	}
	return !s.ended || ttl < s.result.Hops[0].TTL
}

// mayHaveMissed reports whether something at a distance could be there, unseen.
func (s *side) mayHaveMissed(ttl int) bool {
	if g := s.result.Graph; g != nil && g.Complete {
		return false
	}
	hop := s.hops[ttl]
	lost := hop.Sent
	for _, r := range hop.Responders {
		lost -= len(r.RTTMillis)
	}
	if from := topology.UnsteadyFrom(s.result); from != 0 && ttl >= from {
		return true
	}
	return lost > 0 || s.silent(ttl) || s.oneFlow || s.unexplored != 0 && ttl > s.unexplored
}

func (s *side) unseenBy(other *side) (ttls []int) {
	for _, hop := range s.result.Hops {
		if len(hop.Responders) > 0 && other.silent(hop.TTL) {
			ttls = append(ttls, hop.TTL)
		}
	}
	return ttls
}
