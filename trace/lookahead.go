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
	for _, st := range taken {
		if st == nil {
			continue
		}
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
	if len(branches) < len(taken)*3/4 || n.TTL+2 > s.o.MaxTTL {
		return batch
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
