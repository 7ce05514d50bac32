package trace

import (
	"slices"

	"github.com/whichhop/whichhop/internal/probing/evidence"
)

// repeats is how often flows are sent past a fork again, to see whether each keeps
// its way. Balancing by packet over two paths escapes that once in 4,096 times.
const repeats = 12

// checkSteadiness sends flows past each fork again. That is needless where every
// link is vouched for by a next hop's address, which holds however packets are balanced.
func (s *survey) checkSteadiness() {
	var forks []*evidence.Router
	vouched := true
	for _, r := range slices.Concat([]*evidence.Router{s.source}, s.Routers()) {
		ends := s.farEnds(r)
		if len(ends) > 1 {
			forks = append(forks, r)
		}
		for _, p := range ends {
			vouched = vouched && (len(forks) == 0 || s.vouchedFor(r, p))
		}
	}
	for _, r := range forks {
		if vouched || s.unsteadyAt() != 0 {
			return
		}
		paths := keep(r.Paths, func(p *evidence.Path) bool { return p.After(r.TTL) != 0 && p.At(r.TTL+1).Last != nil })
		gaps := make([]gap, repeats)
		for i := range gaps {
			p := paths[i%len(paths)]
			gaps[i] = gap{path: p, ttl: p.After(r.TTL)}
		}
		s.fill(gaps)
	}
}

// vouchedFor reports whether the router after r on a flow has the address of one of r's next hops.
func (s *survey) vouchedFor(r *evidence.Router, p *evidence.Path) bool {
	here, next := p.At(r.TTL).Reply, p.At(r.TTL+1).Reply
	if i := memberTaken(r, s.listed[r], p); i >= 0 {
		return isNextHop(next, s.listed[r][i].NextHop)
	}
	return here != nil && isNextHop(next, here.Extensions.NextHop.Address)
}

// unsteadyAt returns the least TTL at which one flow took several paths, or 0.
func (s *survey) unsteadyAt() (least int) {
	for _, p := range s.Paths {
		if p.Unsteady != 0 && (least == 0 || p.Unsteady < least) {
			least = p.Unsteady
		}
	}
	return least
}
