package trace

import (
	"cmp"
	"slices"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
	"github.com/whichhop/whichhop/internal/probing/evidence"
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
	if s.targetLimits && w.outpacesLinux() {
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
