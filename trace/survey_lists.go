package trace

import (
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
)

// This is how a survey follows a router that lists its paths.

// askAgain probes a router for more of its list, or for newer states.
func (s *survey) askAgain(r *evidence.Router) {
	if i := slices.IndexFunc(r.Paths, func(p *evidence.Path) bool { return p.At(r.TTL).Reply != nil }); i >= 0 {
		s.ask([]*evidence.Path{r.Paths[i]}, r.TTL)
	}
}

// collect gathers the pages of a router's list, and reports whether the list
// can be followed.
func (s *survey) collect(r *evidence.Router) bool {
	for idle := 0; len(r.List.Members) < int(r.List.Total) && idle < 8 && !s.spent(); idle++ {
		before := len(r.List.Members)
		if s.askAgain(r); len(r.List.Members) > before {
			idle = 0
		}
	}
	// A member without a next hop may stand for several.
	return r.List.Total > 0 && len(r.List.Members) == int(r.List.Total) &&
		!slices.ContainsFunc(r.List.Members, func(m icmpext.Member) bool { return !m.NextHop.IsValid() })
}

// isNextHop reports whether a reply, which may be nil, comes from behind a next hop's address.
func isNextHop(reply *probing.Reply, nextHop netip.Addr) bool {
	if reply == nil || !nextHop.IsGlobalUnicast() || !reply.Extensions.Underlay.IsZero() {
		return false
	}
	return reply.Extensions.Incoming.Address == nextHop || !reply.Extensions.Incoming.Address.IsValid() && reply.From == nextHop && reply.Reason() == icmpext.PortUnreachable
}

// memberTaken returns the member that a flow leaves by, or -1 if neither the
// router's reply nor the next one settles it.
func memberTaken(r *evidence.Router, members []icmpext.Member, p *evidence.Path) int {
	here, next := p.At(r.TTL), p.At(r.TTL+1).Reply
	if here.Router != r {
		return -1
	}
	// With nothing else to go by, a plain router is the next hop whose address it answers from.
	byAddress := here.Reply != nil && next != nil && evidence.WayOut(here.Reply.Extensions).IsZero() && here.Reply.Extensions.NextHop.IsZero() &&
		evidence.WayIn(next.Extensions).IsZero() && next.Extensions.Underlay.IsZero() && next.From.IsGlobalUnicast()
	found := -1
	for i, m := range members {
		if len(members) == 1 || here.Reply != nil && leavesBy(here.Reply.Extensions, m) || isNextHop(next, m.NextHop) || byAddress && next.From == m.NextHop {
			if found >= 0 {
				return -1
			}
			found = i
		}
	}
	return found
}

// followList sends a flow down each listed path. It reports false if flows
// cannot be tied to members.
func (s *survey) followList(r *evidence.Router) bool {
	members := r.List.Members
	taken := make([]*evidence.Path, len(members))
	untied := func(p *evidence.Path) bool { return p.At(r.TTL).Router == r && memberTaken(r, members, p) < 0 }
	// Where the next router's reply tells the member, one probe a flow does.
	direct := !slices.ContainsFunc(members, func(m icmpext.Member) bool { return unresolved(m.State) || !m.NextHop.IsGlobalUnicast() })
	used, ahead, loose := map[*evidence.Path]bool{}, len(members) >= 8, []*evidence.Path(nil)
	for left := len(members); left > 0 && len(used) < effort(len(members)); {
		batch := s.through(r, max(left, len(used)/32), used)
		if len(batch) == 0 {
			break
		}
		if direct && ahead && len(used) < enough(len(members)) {
			batch = s.lookAhead(r, taken, batch)
			// It is no use where the far hop is silent or does not name its interface.
			ahead = !slices.ContainsFunc(batch, func(p *evidence.Path) bool {
				far := p.At(r.TTL + 2)
				return far.Unanswered() || far.Reply != nil && !far.Reply.Extensions.Incoming.Address.IsValid()
			})
		}
		if direct {
			s.askOnce(keep(batch, untied), r.TTL+1)
			direct = !slices.ContainsFunc(batch, untied)
		}
		s.askOnce(keep(batch, untied), r.TTL)
		s.askOnce(keep(batch, untied), r.TTL+1)
		for _, p := range batch {
			if i := memberTaken(r, members, p); i >= 0 && taken[i] == nil {
				taken[i] = p
				left--
			}
		}
		// A flow into a dead path draws no reply that could tie it to its member.
		if loose = append(loose, keep(batch, untied)...); len(loose) > 0 && restUnresolved(r, taken) {
			loose = nil
			break
		}
		if left == len(members) && len(used) >= enough(1) {
			return false
		}
	}
	s.listed[r] = members
	s.followMembers(r, taken, used)
	if !slices.Contains(taken, nil) {
		return true
	}
	s.follow(r, loose[:min(len(loose), enough(1))])
	s.certain = s.certain && restUnresolved(r, taken)
	s.scattered = s.scattered || s.certain
	return true
}

// restUnresolved reports whether every member not yet taken lacks its neighbour.
func restUnresolved(r *evidence.Router, taken []*evidence.Path) bool {
	for i, m := range r.List.Members {
		if i >= len(taken) || taken[i] == nil && !unresolved(m.State) {
			return false
		}
	}
	return true
}

// stateOf returns the latest state of a listed router's member.
func (s *survey) stateOf(r *evidence.Router, i int) icmpext.State {
	members := s.listed[r]
	if latest := r.List.Members; len(latest) == len(members) && latest[i].NextHop == members[i].NextHop {
		return latest[i].State
	}
	return members[i].State
}

// followMembers sends on the flow of each member. One flow does not speak for a
// bundle, nor for a member behind which it was not heard again.
func (s *survey) followMembers(r *evidence.Router, taken []*evidence.Path, used map[*evidence.Path]bool) {
	members := s.listed[r]
	followed := keep(taken, func(p *evidence.Path) bool { return p != nil })
	if s.askOnce(followed, r.TTL+1); len(unanswered(followed, r.TTL+1)) > 0 {
		s.scattered = true
		// A neighbour is seen to fail only once a packet has been sent to it.
		for range (len(members) + 3) / 4 {
			s.askAgain(r)
		}
	}
	followed = keep(followed, func(p *evidence.Path) bool { return !s.leadsToDeadNextHop(p) })
	s.follow(r, followed)
	s.certain = s.certain && len(unanswered(followed, r.TTL+1)) == 0

	wanted := func(i int) (n int) {
		if p := taken[i]; slices.Contains(followed, p) && (p.After(r.TTL) == 0 || crossesBundle(r, p)) {
			flows := keep(r.Paths, func(p *evidence.Path) bool { return memberTaken(r, members, p) == i && p.At(r.TTL+1).Last != nil })
			return enough(bundleMembers(r, flows)) - len(flows)
		}
		return 0
	}
	for !s.spent() {
		lacking := make([]int, len(members))
		for i := range members {
			lacking[i] = wanted(i)
		}
		if slices.Max(lacking) <= 0 {
			return
		}
		want := slices.Max(lacking) * len(members)
		batch := s.through(r, want, used)
		if len(batch) == 0 || len(used) > effort(len(members))*enough(1) {
			return
		}
		batch = append(batch, s.through(r, want-len(batch), used)...)
		if len(members) > 1 || slices.ContainsFunc(followed, func(p *evidence.Path) bool { return crossesBundle(r, p) }) {
			s.askOnce(batch, r.TTL)
		}
		batch = keep(batch, func(p *evidence.Path) bool {
			i := memberTaken(r, members, p)
			return i >= 0 && lacking[i] > 0
		})
		if s.askOnce(batch, r.TTL+1); len(batch) == 0 && len(used) > effort(len(members)) {
			return
		}
	}
}

// crossesBundle reports whether either end of a flow's link names a member of a bundle.
func crossesBundle(r *evidence.Router, p *evidence.Path) bool {
	return bundleMember(r, p) != [2]icmpext.Interface{}
}

func bundleMember(r *evidence.Router, p *evidence.Path) (ends [2]icmpext.Interface) {
	if here := p.At(r.TTL).Reply; here != nil && !here.Extensions.OutgoingSub.IsZero() {
		ends[0] = here.Extensions.OutgoingSub
	} else if next := p.At(r.TTL + 1).Reply; next != nil {
		ends[1] = next.Extensions.IncomingSub
	}
	return ends
}

func bundleMembers(r *evidence.Router, paths []*evidence.Path) int {
	seen := map[[2]icmpext.Interface]bool{}
	for _, p := range paths {
		if crossesBundle(r, p) {
			seen[bundleMember(r, p)] = true
		}
	}
	return len(seen)
}

// leadsToDeadNextHop reports whether a flow was last heard at a router that cannot resolve its next hop.
func (s *survey) leadsToDeadNextHop(p *evidence.Path) bool {
	ttl := p.Furthest()
	for ttl > 0 && p.At(ttl).Router == nil {
		ttl--
	}
	r := p.At(ttl).Router
	if r == nil || p.After(ttl) != 0 || s.listed[r] == nil {
		return false
	}
	if i := memberTaken(r, s.listed[r], p); i >= 0 {
		return unresolved(s.stateOf(r, i))
	}
	return slices.ContainsFunc(r.List.Members, func(m icmpext.Member) bool { return unresolved(m.State) })
}

// lookAhead spends flows better while the last paths of a fan are sought. Most
// flows then repeat a known branch, so they are probed a hop further, where a
// repeat still follows that branch's own link. It returns the flows that it
// could not place on a known branch.
func (s *survey) lookAhead(r *evidence.Router, taken, batch []*evidence.Path) []*evidence.Path {
	branches := map[netip.Addr]*evidence.Router{} // by their one next hop
	known := keep(taken, func(p *evidence.Path) bool { return p != nil })
	if len(known) < len(taken)*3/4 || r.TTL+2 > s.o.MaxTTL {
		return batch
	}
	s.askOnce(known, r.TTL+1)
	for _, p := range known {
		next := p.At(r.TTL + 1).Router
		if next == nil || next.List.Total != 1 {
			return batch
		}
		hop := next.List.Members[0]
		if !hop.NextHop.IsGlobalUnicast() || unresolved(hop.State) || branches[hop.NextHop] != nil {
			return batch
		}
		branches[hop.NextHop] = next
	}
	s.askOnce(batch, r.TTL+2)
	return keep(batch, func(p *evidence.Path) bool {
		far := p.At(r.TTL + 2).Reply
		if far == nil || branches[far.Extensions.Incoming.Address] == nil {
			return true
		}
		p.Assume(branches[far.Extensions.Incoming.Address], true)
		return false
	})
}
