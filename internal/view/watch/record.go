package watch

import (
	"slices"
	"time"

	"github.com/whichhop/whichhop/trace"
)

// record is the figures and the log that some rounds add up to.
type record struct {
	since  time.Time
	source trace.Source
	hops   [256]*hop // by TTL
	flows  []*flow
	// Of the rounds, the host's rate limit explains the excused, and nothing explains the missed.
	rounds, missed, excused int
	probes                  int
	discarded               int
	routers                 int // ever seen
	events                  []Event
	dropped                 int // events that the log no longer holds
	sendError               string
	unsteady                bool
	// lastArrival is of any flow, and arrivalGap is the time from the one before.
	lastArrival time.Time
	arrivalGap  time.Duration
}

// clone shares nothing that a round changes.
func (s *record) clone() *record {
	c := *s
	c.events, c.flows = slices.Clone(s.events), nil
	ways, routers := map[*way]*way{nil: nil}, map[*router]*router{}
	cloneWay := func(w *way) *way {
		if _, done := ways[w]; !done {
			if routers[w.router] == nil {
				routers[w.router] = &router{tally: w.router.clone(), id: w.router.id}
				routers[w.router].Add(w.router.Router)
			}
			ways[w] = &way{tally: w.clone(), reply: w.reply, router: routers[w.router], heard: w.heard}
		}
		return ways[w]
	}
	for ttl, h := range s.hops {
		if h != nil {
			c.hops[ttl] = &hop{tally: h.clone(), silent: h.silent.clone()}
			for _, w := range h.ways {
				c.hops[ttl].ways = append(c.hops[ttl].ways, cloneWay(w))
			}
		}
	}
	for _, f := range s.flows {
		copied := *f
		copied.findings = slices.Clone(f.findings)
		for ttl, w := range f.at {
			if w != nil {
				copied.at[ttl] = cloneWay(w)
			}
		}
		c.flows = append(c.flows, &copied)
	}
	return &c
}

// reset starts the figures and the log afresh. The path stays as it now is, so
// that a change or an outage across the reset is still noticed.
func (s *record) reset(now time.Time) {
	*s = record{since: now, source: s.source, hops: s.hops, flows: s.flows, routers: s.routers, lastArrival: s.lastArrival}
	for ttl, h := range s.hops {
		if h == nil {
			continue
		}
		*h = hop{ways: slices.DeleteFunc(h.ways, func(w *way) bool { return !s.inUse(ttl, w) })}
		for _, w := range h.ways {
			w.tally, w.router.tally, w.heard = tally{}, tally{}, 0
		}
	}
}

// inUse reports whether a flow passes a way's router. Where flows take several
// paths, any router that has been heard lately is.
func (s *record) inUse(ttl int, w *way) bool {
	const lately = 64
	return s.unsteady && s.rounds-w.heard < lately*len(s.flows) ||
		slices.ContainsFunc(s.flows, func(f *flow) bool { return f.at[ttl] != nil && f.at[ttl].router == w.router })
}

func (s *record) hopAt(ttl int) *hop {
	if s.hops[ttl] == nil {
		s.hops[ttl] = &hop{}
	}
	return s.hops[ttl]
}

func (s *record) add(r round) {
	for len(s.flows) < r.Flows {
		s.flows = append(s.flows, &flow{})
	}
	f := s.flows[r.Flow]
	s.rounds++
	f.rounds++
	s.probes += r.ProbesSent
	s.discarded += r.Discarded
	s.source, s.unsteady = r.Source, r.unsteady
	if s.lastArrival.IsZero() { // the search for paths may have left the host with nothing to answer with
		s.lastArrival, s.arrivalGap = r.Start, 2*outageTime
	}
	excused := s.excuses(r)
	switch {
	case excused:
		s.excused++
	case r.missed():
		s.missed++
	case r.Reached:
		s.lastArrival, s.arrivalGap = r.Start, min(r.Start.Sub(s.lastArrival), 4*outageTime)
	}
	s.noteSendError(r)
	s.expect(f, r)
	if !r.unsteady {
		s.noteChanges(f, r)
	}
	if !excused && r.end().Sent > 0 {
		s.noteOutage(f, r)
	}
	s.noteFindings(f, r)
	s.count(f, r, excused)
}

// excuses reports whether the host's rate limit explains a round without its answer.
// That holds only while it keeps answering now and then.
func (s *record) excuses(r round) bool {
	return r.limited && r.missed() && len(r.end().Responders) == 0 && r.SendError == nil && !r.found(trace.BlackHole, trace.DeadNextHop) &&
		r.Start.Sub(s.lastArrival) < max(outageTime, 2*s.arrivalGap)
}

// expect takes in the routers that a flow is known to pass, though they have not
// answered it in any round.
func (s *record) expect(f *flow, r round) {
	for _, h := range r.Expected {
		if reply := h.Responders[0]; f.at[h.TTL] == nil {
			s.meet(f, s.hopAt(h.TTL), h.TTL, reply)
			if !f.arrived && reply.Arrived(r.Target.Address) {
				f.depth, f.arrived = h.TTL, true
			}
		}
	}
}

func (s *record) count(f *flow, r round, excused bool) {
	hops, end := r.Hops, r.end()
	if r.Reached {
		f.depth, f.arrived = end.TTL, true
		clear(f.at[f.depth+1:])
	} else if f.depth = max(f.depth, passed(r.Round).TTL); f.arrived && r.expected(end.TTL) != nil {
		f.depth = end.TTL
	}
	// Hops that a refusal cuts off have lost this round too.
	for ttl := end.TTL + 1; ttl <= f.depth; ttl++ {
		hops = append(slices.Clip(hops), trace.Hop{TTL: ttl, Sent: 1})
	}
	for i, probed := range hops {
		// One silent hop stands for all those past the last that has answered.
		if probed.Sent == 0 || len(probed.Responders) == 0 && f.at[probed.TTL] == nil && probed.TTL > f.horizon(hops[0].TTL) {
			continue
		}
		h, taken := s.hopAt(probed.TTL), sample{ms: lost, later: hops[i+1:], excused: excused}
		for _, reply := range probed.Responders {
			taken.ms = reply.RTTMillis[0]
			s.meet(f, h, probed.TTL, reply)
		}
		h.add(taken)
		if w := f.at[probed.TTL]; w != nil {
			w.add(taken)
			w.router.add(taken)
		} else {
			h.silent.add(taken)
		}
	}
}

// meet records that a flow now passes a responder, which is then charged with
// the flow's unanswered probes at this hop.
func (s *record) meet(f *flow, h *hop, ttl int, reply trace.Responder) {
	w := s.wayOf(h, reply, f.at[ttl])
	if f.at[ttl] == nil && len(s.flows) == 1 && w.router.sent == 0 {
		w.tally, w.router.tally, h.silent = h.silent.clone(), h.silent, tally{}
	}
	f.at[ttl] = w
}
