package trace

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

const (
	maxWatchedFlows = 1024
	// scoutEvery is how often a new flow gets a turn, where routers do not list their paths.
	scoutEvery = 5
	// surveyEvery is the fewest turns between two searches for paths.
	surveyEvery = 10
)

// coverage is how a Monitor keeps its flows on every path.
type coverage struct {
	// complete is set if every router listed its paths, and so will tell of new ones.
	complete bool
	// perPacket is the TTL from which the latest search found links unknown, or 0.
	perPacket int
	// loop is what the latest search found of one.
	loop []Finding
	// arrival is the target's reply at its greatest distance, or nil.
	arrival *probing.Probe

	pathsChanged, surveying bool
	surveyed                int // the turn
	scouted                 int // the turn
	examining               int
	// visited holds the turn in which a flow last crossed each router.
	visited map[place]int
}

// place is a router at its distance.
type place struct {
	ttl  int
	name string
}

func (f *watchedFlow) routers() []place {
	if f.places == nil {
		for ttl, reply := range f.path {
			if reply != nil && reply.Expired() && ttl < cmp.Or(f.end, len(f.path)) {
				f.places = append(f.places, place{ttl, evidence.Identity(reply).Label()})
			}
		}
	}
	return f.places
}

func (w *watcher) unsteadyAt(f *watchedFlow) int { return cmp.Or(w.perPacket, f.unsteadyAt()) }

func (w *watcher) openFlows() error {
	if !w.o.Multipath {
		flow, err := w.ledger.NewFlow()
		w.flows = []*watchedFlow{newWatchedFlow(flow, w.o)}
		return err
	}
	result, err := w.survey(w.task)
	if w.o.OnHop != nil {
		for _, hop := range result.Hops {
			w.o.OnHop(hop)
		}
	}
	// The survey has spent what the routers allow; they get an interval to recover. A
	// target that is left with nothing to spare would miss a round that came a little early.
	w.due = w.task.Now().Add(min(w.Interval, check.Refill))
	if w.arrival != nil && mayLimit(w.arrival.Reply) && !w.complete {
		w.due = w.due.Add(min(w.Interval, check.Refill))
	}
	return err
}

// survey finds every path, and adds the flows that it takes to cover them.
func (w *watcher) survey(task *probing.Task) (result Result, err error) {
	task.Gap = w.o.SendWait
	// Once rounds arrive, a search must not spend the replies that the target allows.
	o := w.o
	if w.arrival != nil && mayLimit(w.arrival.Reply) && w.turns-w.arrived <= scoutEvery {
		o.MaxTTL = max(w.arrival.TTL-1, o.FirstTTL)
	}
	s := newSurvey(task, w.ledger, o)
	s.run()
	result = newResult(task.Now(), w.ledger, w.o)
	s.describe(&result)
	if w.perPacket = s.unsteadyAt(); o.MaxTTL == w.o.MaxTTL {
		w.complete, w.loop = result.Graph.Complete, s.loop
	}
	for _, p := range keep(s.Paths, s.endIsMeasured) {
		if p.End.Reply.Arrived(w.ledger.Target) && (w.arrival == nil || p.End.TTL > w.arrival.TTL) {
			w.arrival = p.End
		}
	}
	if s.targetLimits {
		w.limit.shown, w.limit.misses = true, 1
	}
	dead := s.deadFlows()
	// A flow is watched over its whole path, and the survey has seen only parts.
	chosen := cover(s, s.Paths, w.covered())
	for ttl := w.o.FirstTTL; ttl < w.o.MaxTTL && !s.spent(); ttl++ {
		if len(s.At(ttl)) > 1 {
			s.askOnce(keep(chosen, func(p *evidence.Path) bool { return p.End == nil && !s.dead[p] && !s.leadsToDeadNextHop(p) }), ttl)
		}
	}
	if chosen = cover(s, chosen, w.covered()); len(w.flows)+len(chosen) == 0 {
		chosen = s.Paths[:min(len(s.Paths), 1)]
	}
	for _, p := range s.Paths {
		if !slices.Contains(chosen, p) || len(w.flows) == maxWatchedFlows {
			p.Flow.Close()
			continue
		}
		f := w.newFlow(p.Flow)
		for ttl, reply := range p.Replies() {
			if reply != nil && (reply.Expired() || p.End.TTL == ttl) && ttl < cmp.Or(f.end, len(f.path)) {
				f.path[ttl] = reply
			}
		}
		if p.End != nil && p.End.Reply.Arrived(w.ledger.Target) {
			f.arrived = max(w.turns, 1)
		}
		if w.perPacket == 0 && (slices.Contains(dead, p) || s.leadsToDeadNextHop(p) && p.At(p.Furthest()).Unanswered()) {
			f.dead = new(s.holeOf(p))
		}
		w.watch(f)
	}
	task.Gap = 0
	return result, s.err
}

// newFlow expects the target where other flows found it.
func (w *watcher) newFlow(flow *probing.Flow) *watchedFlow {
	f := newWatchedFlow(flow, w.o)
	if w.arrival != nil {
		f.end, f.guess, f.path[w.arrival.TTL] = w.arrival.TTL, w.arrival.TTL, w.arrival.Reply
	}
	return f
}

func (w *watcher) watch(f *watchedFlow) {
	f.index, f.scout = len(w.flows), false
	w.flows = append(w.flows, f)
}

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
	for i, p := range paths {
		diesAfter := -1
		if s.dead[p] || s.leadsToDeadNextHop(p) && p.At(p.Furthest()).Unanswered() {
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

// adopt keeps a scout that has shown something new, and closes any other.
func (w *watcher) adopt(f *watchedFlow) bool {
	covered := w.covered()
	if len(w.flows) < maxWatchedFlows && slices.ContainsFunc(f.features(), func(x feature) bool { return !covered[x] }) {
		w.watch(f)
		w.scouted -= scoutEvery // there may be more
		return true
	}
	f.Close()
	return false
}

// nextFlow gives the turn to the flow whose routers have waited longest, so that a
// dead router is met soon however many flows there are.
func (w *watcher) nextFlow() *watchedFlow {
	if !w.o.Multipath {
		return w.flows[0]
	}
	w.seekPaths()
	width, current := map[int]float64{}, map[place]bool{}
	for _, f := range w.flows {
		for _, p := range f.routers() {
			if !current[p] {
				current[p] = true
				width[p.ttl]++
			}
		}
	}
	maps.DeleteFunc(w.visited, func(p place, _ int) bool { return !current[p] })
	// Each of n things is due every n turns. Being late weighs ever more.
	lateness := func(last int, n float64) float64 { return math.Pow(float64(w.turns-last)/n, 4) }
	var (
		best          *watchedFlow
		most, overdue float64
	)
	for _, f := range w.flows {
		score, worst := lateness(f.turn-1, float64(len(w.flows))), 1.0
		for _, p := range f.routers() {
			if width[p.ttl] > 1 {
				late := lateness(w.visited[p], width[p.ttl])
				score, worst = score+late, max(worst, late)
			}
		}
		// A router that is overdue goes before everything else.
		if w.wants(f) && (best == nil || cmp.Or(cmp.Compare(worst, overdue), cmp.Compare(score, most)) > 0) {
			best, most, overdue = f, score, worst
		}
	}
	if !w.complete && w.perPacket == 0 && w.turns-w.scouted >= scoutEvery && (overdue <= 1 || w.turns-w.scouted >= 4*scoutEvery) {
		if flow, err := w.ledger.NewFlow(); err == nil {
			best, w.scouted = w.newFlow(flow), w.turns
			best.scout = true
		}
	}
	best.turn = w.turns + 1
	for _, p := range best.routers() {
		w.visited[p] = w.turns
	}
	return best
}

// seekPaths searches again, beside the rounds, after a flow or a router's list has changed.
func (w *watcher) seekPaths() {
	if !w.pathsChanged || w.surveying || w.perPacket != 0 || w.turns-w.surveyed < surveyEvery {
		return
	}
	w.pathsChanged, w.surveying = false, true
	w.prober.Go(func(task *probing.Task) {
		_, _ = w.survey(task) // the rounds show whatever made it fail
		w.surveying, w.surveyed = false, w.turns
	})
}
