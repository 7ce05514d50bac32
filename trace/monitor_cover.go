package trace

import (
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// feature is something that a flow is known to cross: a way into a router, a way
// out of one, or a silence that no rate limit explains.
type feature struct {
	ttl            int
	address        netip.Addr
	node, underlay icmpext.Node
	through, part  icmpext.Interface
	leaving        bool
	nextHop        netip.Addr
}

func features(replies []*probing.Reply, diesAfter int) (all []feature) {
	for ttl, r := range replies {
		if r == nil || !r.Expired() {
			continue
		}
		e := r.Extensions
		all = append(all, feature{ttl: ttl, address: r.From, node: e.Node, underlay: identity.Underlay(e), through: e.Incoming, part: e.IncomingSub})
		if e.Multipath.Total != 1 || !e.OutgoingSub.IsZero() {
			all = append(all, feature{ttl: ttl, leaving: true, node: e.Node, through: e.Outgoing, part: e.OutgoingSub, nextHop: e.NextHop.Address})
		}
	}
	if diesAfter >= 0 {
		end := feature{ttl: -1 - diesAfter}
		if diesAfter < len(replies) && replies[diesAfter] != nil {
			end.address, end.through = replies[diesAfter].From, evidence.WayOut(replies[diesAfter].Extensions)
		}
		all = append(all, end)
	}
	return all
}

func (f *watchedFlow) features() []feature {
	if f.dead != nil {
		return features(f.path[:f.dead.TTL+1], f.dead.TTL)
	}
	return features(f.path, -1)
}

func (w *watcher) covered() map[feature]bool {
	covered := map[feature]bool{}
	for _, f := range w.flows {
		for _, x := range f.features() {
			covered[x] = true
		}
	}
	return covered
}

// cover picks few flows that between them cross all that any was seen to, and that
// is not yet covered. The first is one that arrives, as a control for the others.
func cover(s *survey, paths []*evidence.Path, covered map[feature]bool) (chosen []*evidence.Path) {
	left := make([][]feature, len(paths))
	// The rounds will try the silent flows that a target's limit left no time for.
	var untried []*evidence.Path
	if s.targetLimits {
		untried = slices.Concat(s.suspects())
	}
	for i, p := range paths {
		diesAfter := -1
		if s.dead[p] || slices.Contains(untried, p) || s.leadsToDeadNextHop(p) && p.At(p.Furthest()).Unanswered() {
			diesAfter = p.LastHeard()
		}
		left[i] = features(p.Replies(), diesAfter)
	}
	best := -1
	if len(covered) == 0 {
		best = slices.Index(paths, s.arrival())
	}
	for ; ; best = -1 {
		most := 0
		for i := range left {
			left[i] = slices.DeleteFunc(left[i], func(x feature) bool { return covered[x] })
			if n := len(left[i]); n > most && (best < 0 || most > 0) {
				best, most = i, n
			}
		}
		if best < 0 {
			return chosen
		}
		chosen = append(chosen, paths[best])
		for _, x := range left[best] {
			covered[x] = true
		}
	}
}
