package trace

import (
	"cmp"
	"maps"
	"math"

	"github.com/whichhop/whichhop/internal/probing/evidence"
)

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
