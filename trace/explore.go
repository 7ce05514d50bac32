package trace

import (
	"cmp"
	"math"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
)

// enough is the stopping rule of the Multipath Detection Algorithm: after this
// many flows that found k paths, one more is ruled out with 99% confidence.
func enough(k int) int {
	n := float64(max(k, 1))
	return int(math.Ceil(math.Log(0.01/(n+1)) / math.Log(n/(n+1))))
}

// effort bounds the flows tried to meet each of k paths that are known to exist.
func effort(k int) int { return max(64, 2*enough(k)) }

// start finds the first routers, and reports whether they are certainly all.
func (s *survey) start(oneWayOut bool) bool {
	ttl := s.o.FirstTTL
	if oneWayOut && ttl == 1 {
		if s.probe(s.fresh(1), ttl); len(s.routers) == 1 {
			return true
		}
	}
	for ; len(s.routers) == 0 && ttl <= min(s.o.MaxTTL, s.o.FirstTTL+maxGap); ttl++ {
		for sent := 0; sent < enough(len(s.routers)) && !s.spent(); {
			more := s.fresh(enough(len(s.routers)) - sent)
			s.probe(more, ttl)
			sent += len(more)
		}
	}
	return false
}

func (s *survey) explore(n *router) {
	switch {
	case n.final:
		s.scattered = true
	case n.TTL == s.o.MaxTTL:
		s.graph.Complete = false
	case !s.collect(n) || !s.followList(n):
		s.graph.Complete = false
		s.sample(n)
	}
}

// ask probes a router again, for more of its list or for newer states.
func (s *survey) ask(n *router) { s.probe(n.strands[:1], n.TTL) }

// collect gathers the pages of a router's list, and reports whether the list
// can be followed.
func (s *survey) collect(n *router) bool {
	for idle := 0; len(n.list.Members) < int(n.list.Total) && idle < 8 && !s.spent(); idle++ {
		before := len(n.list.Members)
		if s.ask(n); len(n.list.Members) > before {
			idle = 0
		}
	}
	// A member without a next hop may stand for several.
	return n.list.Total > 0 && len(n.list.Members) == int(n.list.Total) &&
		!slices.ContainsFunc(n.list.Members, func(m icmpext.Member) bool { return !m.NextHop.IsValid() })
}

// memberTaken returns the member that a flow leaves by, or -1 if neither the
// router's reply nor the next one settles it.
func (n *router) memberTaken(members []icmpext.Member, st *strand) int {
	here, next := st.seen[n.TTL], st.seen[n.TTL+1]
	if here != nil && here.router != n {
		return -1
	}
	found := -1
	for i, m := range members {
		took := len(members) == 1 || here != nil && here.leavesBy(m)
		took = took || next != nil && m.NextHop.IsGlobalUnicast() && next.Extensions.Incoming.Address == m.NextHop
		if took && found >= 0 {
			return -1
		}
		if took {
			found = i
		}
	}
	return found
}

// followList sends a flow down each listed path. It reports false if flows
// cannot be tied to members.
func (s *survey) followList(n *router) bool {
	members := slices.Clone(n.list.Members)
	taken := make([]*strand, len(members))
	// Where the next router's reply tells the member, one probe a flow does.
	direct := !slices.ContainsFunc(members, func(m icmpext.Member) bool { return unresolved(m.State) || !m.NextHop.IsGlobalUnicast() })
	used, ahead := map[*strand]bool{}, len(members) >= 8
	for left := len(members); left > 0 && len(used) < effort(len(members)); {
		batch := s.through(n, max(left, len(used)/32), used)
		if len(batch) == 0 {
			break
		}
		if direct && ahead && len(used) < enough(len(members)) {
			batch = s.lookAhead(n, taken, batch)
			// It is no use where the far hop is silent or does not name its interface.
			ahead = !slices.ContainsFunc(batch, func(st *strand) bool {
				far, sent := st.seen[n.TTL+2]
				return sent && (far == nil || !far.Extensions.Incoming.Address.IsValid())
			})
		}
		unknown := func() []*strand {
			return slices.DeleteFunc(slices.Clone(batch), func(st *strand) bool { return n.memberTaken(members, st) >= 0 })
		}
		if direct {
			s.probeOnce(unknown(), n.TTL+1)
			direct = len(unknown()) == 0
		}
		s.probeOnce(unknown(), n.TTL)
		s.probeOnce(unknown(), n.TTL+1)
		for _, st := range batch {
			if i := n.memberTaken(members, st); i >= 0 && taken[i] == nil {
				taken[i] = st
				left--
			}
		}
		// A flow into a dead path draws no reply that could tie it to its member.
		if len(unknown()) > 0 && n.restUnresolved(taken) {
			break
		}
		if left == len(members) && len(used) >= enough(1) {
			return false
		}
	}
	s.linkMembers(n, members, taken)
	return true
}

// restUnresolved reports whether every member not yet taken lacks its neighbour.
func (n *router) restUnresolved(taken []*strand) bool {
	for i, m := range n.list.Members {
		if i >= len(taken) || taken[i] == nil && !unresolved(m.State) {
			return false
		}
	}
	return true
}

func (s *survey) linkMembers(n *router, members []icmpext.Member, taken []*strand) {
	followed := slices.DeleteFunc(slices.Clone(taken), func(st *strand) bool { return st == nil })
	s.probeOnce(followed, n.TTL+1)
	if slices.ContainsFunc(followed, func(st *strand) bool { return st.seen[n.TTL+1] == nil }) {
		// A neighbour is seen to fail only once a packet has been sent to it.
		for range (len(members) + 3) / 4 {
			s.ask(n)
		}
	}
	var silent []*strand
	for i := range members {
		if len(n.list.Members) == len(members) && n.list.Members[i].NextHop == members[i].NextHop {
			members[i].State = n.list.Members[i].State
		}
		if taken[i] != nil && taken[i].seen[n.TTL+1] == nil && !unresolved(members[i].State) {
			silent = append(silent, taken[i])
		}
	}
	s.pushOn(silent, n.TTL+1)
	for i, m := range members {
		link := Link{From: n.ID, Outgoing: m.Interface, NextHop: m.NextHop, State: m.State, NotFollowed: taken[i] == nil}
		if st := taken[i]; st != nil && st.seen[n.TTL] != nil {
			link.Outgoing = cmp.Or(link.Outgoing, st.seen[n.TTL].wayOut())
		}
		next := taken[i].after(n.TTL)
		if next != nil {
			link.To, link.Incoming = next.router.ID, next.wayIn()
			if unresolved(link.State) {
				link.State = 0 // from before the neighbour answered
			}
		}
		if next == nil || next.router.TTL > n.TTL+1 {
			s.scattered = s.scattered || !link.NotFollowed
			s.graph.Complete = s.graph.Complete && link.Dead() && !link.NotFollowed
		}
		s.graph.Links = append(s.graph.Links, link)
	}
}

// probeOnce probes the flows that have not been sent that far.
func (s *survey) probeOnce(strands []*strand, ttl int) {
	s.probe(slices.DeleteFunc(slices.Clone(strands), func(st *strand) bool { _, sent := st.seen[ttl]; return sent }), ttl)
}

// pushOn tries silent flows once more, and then at the next few hops.
func (s *survey) pushOn(silent []*strand, from int) {
	for ttl := from; ttl <= min(from+maxGap-1, s.o.MaxTTL) && len(silent) > 0; ttl++ {
		s.probe(silent, ttl)
		silent = slices.DeleteFunc(silent, func(st *strand) bool { return st.seen[ttl] != nil })
	}
}

// after returns the first thing that a flow, which may be nil, met past a TTL.
func (st *strand) after(ttl int) *sighting {
	for next := ttl + 1; st != nil && next <= ttl+maxGap; next++ {
		if seen := st.seen[next]; seen != nil {
			return seen
		}
	}
	return nil
}

// sample finds a router's links by statistics.
func (s *survey) sample(n *router) {
	type end struct {
		router   *router
		incoming icmpext.Interface
	}
	var links []Link
	ends, used := map[end]int{}, map[*strand]bool{}
	for len(used) < enough(len(links)) {
		batch := s.through(n, enough(len(links))-len(used), used)
		if len(batch) == 0 {
			break
		}
		s.probeOnce(batch, n.TTL+1)
		if len(links) == 0 && !slices.ContainsFunc(batch, func(st *strand) bool { return st.after(n.TTL) != nil }) {
			s.scattered = true
			s.pushOn(slices.Clone(batch), n.TTL+1)
		}
		for _, st := range batch {
			here, next := st.seen[n.TTL], st.after(n.TTL)
			if next == nil {
				continue
			}
			key := end{router: next.router, incoming: next.wayIn()}
			if key.incoming.IsZero() && slices.ContainsFunc(links, func(l Link) bool { return l.To == next.router.ID }) {
				continue // a plain reply, from a router past its rate limit
			}
			if _, known := ends[key]; !known {
				ends[key] = len(links)
				links = append(links, Link{From: n.ID, To: next.router.ID, Incoming: key.incoming})
			}
			if l := &links[ends[key]]; here != nil && here.router == n {
				l.Outgoing, l.NextHop = cmp.Or(l.Outgoing, here.wayOut()), cmp.Or(l.NextHop, here.Extensions.NextHop.Address)
			}
		}
		if len(links) == 0 {
			break
		}
	}
	if len(links) == 0 {
		links = append(links, Link{From: n.ID})
	}
	s.graph.Links = append(s.graph.Links, links...)
}
