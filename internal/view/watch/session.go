// Package watch keeps the statistics of a path that is probed for a long time,
// and shows them on a live screen or as a table.
package watch

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

// Session is one watch. Its methods may be called while it runs.
type Session struct {
	target   trace.Target
	options  trace.Options
	interval time.Duration
	names    *Names
	paused   atomic.Bool
	// changed holds a token when there is something new to show.
	changed chan struct{}

	mu sync.Mutex
	record
}

// record is what a reset forgets.
type record struct {
	since            time.Time
	hops             [256]*hop // by TTL
	flows            []*flow
	rounds, arrivals int
	probes           int
	discarded        int
	routers          int // ever seen
	events           []Event
	dropped          int // events that the log no longer holds
	sendError        string
}

// NewSession prepares a watch of target, with a round at each interval.
func NewSession(target trace.Target, o trace.Options, interval time.Duration, names *Names) *Session {
	s := &Session{target: target, options: o, interval: interval, names: names, changed: make(chan struct{}, 1)}
	s.since = time.Now()
	return s
}

// Run probes until each flow has had its rounds, or with 0 until ctx ends.
func (s *Session) Run(ctx context.Context, rounds int) error {
	o := s.options
	o.OnHop, o.OnPortInUse = s.preview, s.notePort
	return trace.Monitor{Interval: s.interval, Rounds: rounds, Paused: s.paused.Load, OnRound: s.add}.Run(ctx, s.target.Address, o)
}

// update makes a change to the record, and tells the screen.
func (s *Session) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// reset starts the figures and the log afresh. The path stays as it now is, so
// that a change or an outage across the reset is still noticed.
func (s *Session) reset(now time.Time) {
	s.update(func() {
		s.record = record{since: now, hops: s.hops, flows: s.flows, routers: s.routers}
		for ttl, h := range s.hops {
			if h == nil {
				continue
			}
			*h = hop{ways: slices.DeleteFunc(h.ways, func(w *way) bool { return !s.inUse(ttl, w.router) })}
			for _, w := range h.ways {
				w.tally, w.router.tally, w.heard = tally{}, tally{}, 0
			}
		}
	})
}

func (s *Session) inUse(ttl int, r *router) bool {
	return slices.ContainsFunc(s.flows, func(f *flow) bool { return f.at[ttl] != nil && f.at[ttl].router == r })
}

func (s *Session) hopAt(ttl int) *hop {
	if s.hops[ttl] == nil {
		s.hops[ttl] = &hop{}
	}
	return s.hops[ttl]
}

// preview lists responders before they have figures.
func (s *Session) preview(h trace.Hop) {
	s.update(func() {
		for _, reply := range h.Responders {
			if !refusal(reply, s.target) { // whose place only a whole round shows
				s.wayOf(s.hopAt(h.TTL), reply, nil)
				s.names.want(reply)
			}
		}
	})
}

func (s *Session) add(r trace.Round) {
	r.Hops = withRefusalInPlace(r)
	s.update(func() {
		for len(s.flows) < r.Flows {
			s.flows = append(s.flows, &flow{})
		}
		f := s.flows[r.Flow]
		s.rounds++
		f.rounds++
		s.probes += r.ProbesSent
		s.discarded += r.Discarded
		if r.Reached {
			s.arrivals++
		}
		s.noteSendError(r)
		s.noteChanges(f, r)
		s.noteOutage(f, r)
		s.noteFindings(f, r)
		s.count(f, r)
	})
}

// passed is the furthest hop that a round shows probes to get to. A refusal does
// not count: it may answer a probe of any later hop.
func passed(r trace.Round) (last trace.Hop) {
	for _, h := range r.Hops {
		if len(h.Responders) > 0 && !refusal(h.Responders[0], r.Target) {
			last = h
		}
	}
	return last
}

func refusal(r trace.Responder, target trace.Target) bool {
	return r.Reason() != icmpext.TimeExceeded && !r.Arrived(target.Address)
}

// withRefusalInPlace moves a router's refusal to the hop after that router. When
// it refuses only now and then, the probe that it answers may be of any later hop.
func withRefusalInPlace(r trace.Round) []trace.Hop {
	last, end := passed(r), r.Hops[len(r.Hops)-1]
	if last.TTL == 0 || end.TTL <= last.TTL+1 || len(end.Responders) == 0 || end.Responders[0].Address != last.Responders[0].Address {
		return r.Hops
	}
	end.TTL = last.TTL + 1
	return append(slices.Clone(r.Hops[:end.TTL-r.Hops[0].TTL]), end)
}

func (s *Session) count(f *flow, r trace.Round) {
	hops, end := r.Hops, r.Hops[len(r.Hops)-1]
	if r.Reached {
		f.depth, f.arrived = end.TTL, true
		clear(f.at[f.depth+1:])
	} else {
		f.depth = max(f.depth, passed(r).TTL)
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
		h, ms, later := s.hopAt(probed.TTL), float64(lost), hops[i+1:]
		for _, reply := range probed.Responders {
			ms = reply.RTTMillis[0]
			s.meet(f, h, probed.TTL, reply)
		}
		h.add(ms, later)
		if w := f.at[probed.TTL]; w != nil {
			w.add(ms, later)
			w.router.add(ms, later)
		} else {
			h.silent.add(ms, later)
		}
	}
}

// meet records that a flow now passes a responder, which is then charged with
// the flow's unanswered probes at this hop.
func (s *Session) meet(f *flow, h *hop, ttl int, reply trace.Responder) {
	w := s.wayOf(h, reply, f.at[ttl])
	if f.at[ttl] == nil && len(s.flows) == 1 && w.router.sent == 0 {
		w.tally, w.router.tally, h.silent = h.silent.clone(), h.silent, tally{}
	}
	f.at[ttl] = w
	s.names.want(reply)
}
