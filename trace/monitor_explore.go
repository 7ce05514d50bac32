package trace

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// loan lends a lane to a trace, which numbers its probes from 1, and notes
// what the trace meets.
type loan struct {
	network
	lane *lane
	ids  map[probeID]probeID // the trace's, by the lane's
	ttls map[probeID]int     // by the trace's
	met  map[int]*Responder  // by TTL; nil for silence
}

func (l *lane) lend() *loan {
	return &loan{network: l.net, lane: l, ids: map[probeID]probeID{}, ttls: map[probeID]int{}, met: map[int]*Responder{}}
}

func (l *loan) close() {}

func (l *loan) send(id probeID, ttl int) error {
	own, err := l.lane.send(ttl)
	l.ids[own], l.ttls[id] = id, ttl
	if _, probed := l.met[ttl]; !probed {
		l.met[ttl] = nil
	}
	return err
}

func (l *loan) receive(ctx context.Context, deadline time.Time) (*reply, error) {
	for {
		r, err := l.network.receive(ctx, deadline)
		if r == nil {
			return nil, err
		}
		id, ours := l.ids[r.id]
		if !ours && r.id != anonymous {
			continue
		}
		r.id = id
		if !ours {
			id = l.ids[l.lane.id] // a survey has one probe in flight on a flow
		}
		if !r.discard {
			l.met[l.ttls[id]] = &r.responder
		}
		return r, nil
	}
}

// feature is something that a flow is known to cross: a way into a router, a way
// out of one, or silence.
type feature struct {
	ttl                int
	address            netip.Addr
	node, underlay     icmpext.Node
	incoming, outgoing icmpext.Interface
	nextHop            netip.Addr
}

func (l *loan) features() (all []feature) {
	for ttl, r := range l.met {
		if r == nil {
			all = append(all, feature{ttl: ttl})
			continue
		}
		e := &r.Extensions
		all = append(all, feature{ttl: ttl, address: r.Address, node: e.Node, underlay: r.UnderlayNode(), incoming: r.wayIn()})
		if e.Multipath.Total != 1 {
			all = append(all, feature{ttl: ttl, node: e.Node, outgoing: r.wayOut(), nextHop: e.NextHop.Address})
		}
	}
	return all
}

// cover picks few flows that between them cross all that any was seen to.
func cover(loans []*loan) (chosen []*lane) {
	left := make([][]feature, len(loans))
	for i, l := range loans {
		left[i] = l.features()
	}
	for {
		best := 0
		for i := range left {
			if len(left[i]) > len(left[best]) {
				best = i
			}
		}
		taken := slices.Clone(left[best])
		if len(taken) == 0 && len(chosen) > 0 {
			return chosen
		}
		chosen = append(chosen, loans[best].lane)
		for i := range left {
			left[i] = slices.DeleteFunc(left[i], func(f feature) bool { return slices.Contains(taken, f) })
		}
	}
}

func (w *watcher) openLanes(ctx context.Context, open func() (network, error)) error {
	var loans []*loan
	lend := func() (network, error) {
		n, err := open()
		if err != nil {
			return nil, err
		}
		l := newLane(n)
		w.lanes, loans = append(w.lanes, l), append(loans, l.lend())
		return loans[len(loans)-1], nil
	}
	if !w.o.Multipath {
		_, err := lend()
		return err
	}
	result, err := runSurvey(ctx, lend, w.target, w.o, oneWayOut(w.target))
	if w.o.OnHop != nil {
		for _, hop := range result.Hops {
			w.o.OnHop(hop)
		}
	}
	if err != nil {
		return err
	}
	chosen := cover(loans)
	for _, l := range w.lanes {
		if !slices.Contains(chosen, l) {
			l.net.close()
		}
	}
	w.lanes, w.anySent = chosen, true
	// The survey has spent what the routers allow; they get an interval to recover.
	w.due = chosen[0].net.now().Add(min(w.Interval, time.Second))
	return nil
}

// relearn traces each confused lane, since a trace can place anonymous replies
// by repeating probes one at a time.
func (w *watcher) relearn(ctx context.Context) error {
	for _, l := range w.lanes {
		if !l.confused {
			continue
		}
		o := w.o
		o.Queries, o.OnHop = 1, nil
		// If the link is down, the next round says so.
		result, _ := newTracer(l.lend(), w.target, o).run(ctx)
		clear(l.known)
		for _, hop := range result.Hops {
			for _, r := range hop.Responders {
				l.known[r.Address] = hop.TTL
			}
		}
		l.confused, l.mayRelearn = false, l.net.now().Add(relearnEvery)
	}
	return ctx.Err()
}
