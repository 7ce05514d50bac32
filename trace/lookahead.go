package trace

import (
	"net/netip"
	"slices"
)

// lookAhead spends flows better while the last paths of a fan are sought. Most
// flows then repeat a known branch, so they are probed a hop further, where a
// repeat still follows that branch's own link. It returns the flows that it
// could not place on a known branch.
func (s *survey) lookAhead(n *router, taken, batch []*strand) []*strand {
	branches := map[netip.Addr]*router{} // by their one next hop
	known := slices.DeleteFunc(slices.Clone(taken), func(st *strand) bool { return st == nil })
	if len(known) < len(taken)*3/4 || n.TTL+2 > s.o.MaxTTL {
		return batch
	}
	s.probeOnce(known, n.TTL+1)
	for _, st := range known {
		next := st.seen[n.TTL+1]
		if next == nil || next.router.list.Total != 1 {
			return batch
		}
		hop := next.router.list.Members[0]
		if !hop.NextHop.IsGlobalUnicast() || unresolved(hop.State) || branches[hop.NextHop] != nil {
			return batch
		}
		branches[hop.NextHop] = next.router
	}
	s.probeOnce(batch, n.TTL+2)
	return slices.DeleteFunc(batch, func(st *strand) bool {
		far := st.seen[n.TTL+2]
		if far == nil {
			return false
		}
		branch := branches[far.Extensions.Incoming.Address]
		if branch != nil {
			branch.strands = slices.Insert(branch.strands, 0, st) // the first is the one followed
		}
		return branch != nil
	})
}
