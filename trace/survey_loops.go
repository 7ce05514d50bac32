package trace

import (
	"slices"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
)

// isInLoop looks for a loop when a router has been met at two nearer distances.
func (s *survey) isInLoop(r *evidence.Router) bool {
	nearer := 0
	for _, other := range s.Routers() {
		if other.TTL < r.TTL && other.Same(r.Router) && !r.InTunnel() {
			nearer++
		}
	}
	return nearer >= 2 && (s.loop != nil || s.loops(r.Paths[0], r.TTL+lookahead))
}

// findLoop looks at a flow that is still expiring at the furthest distance.
func (s *survey) findLoop() {
	routers := s.Routers()
	if s.loop != nil || len(routers) == 0 {
		return
	}
	r := routers[len(routers)-1]
	recurs := slices.ContainsFunc(routers, func(other *evidence.Router) bool { return other.TTL < r.TTL && other.Alike(r.Router) })
	if recurs && len(r.Paths) > 0 && r.Paths[0].End == nil && (s.arrival() == nil || r.TTL > s.arrival().End.TTL) {
		s.loops(r.Paths[0], r.TTL)
	}
}

// loops fills in a flow's path up to a TTL, and judges it as a single trace does.
func (s *survey) loops(p *evidence.Path, upTo int) bool {
	for ttl := s.o.FirstTTL; ttl <= min(upTo, s.o.MaxTTL); ttl++ {
		if p.At(ttl).Reply == nil {
			s.send([]*evidence.Path{p}, ttl, (*probing.Probe).HeadStartAt)
		}
	}
	if p.End == nil {
		s.loop = loop(hopsOf(p.Replies(), s.o.FirstTTL))
	}
	return s.loop != nil
}
