// Package watch keeps the statistics of a path that is probed for a long time,
// and shows them on a live screen or as a table.
package watch

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/whichhop/whichhop/trace"
)

// A round can be corrected for this long, or until so many have followed it.
const (
	recentTime   = time.Minute
	recentRounds = 500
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
	lines   chan<- Line // nil unless rounds are streamed

	mu sync.Mutex
	// A late reply, or a verdict that takes a few rounds, changes what earlier rounds
	// mean. So the recent ones are kept, and the record is then made again from settled.
	settled *record
	recent  []round
	current *record // nil if it has to be made again

	streamed map[Event]bool
	failure  error
}

// NewSession prepares a watch of target, with a round at each interval.
func NewSession(target trace.Target, o trace.Options, interval time.Duration, names *Names) *Session {
	return &Session{target: target, options: o, interval: interval, names: names, changed: make(chan struct{}, 1), settled: &record{since: time.Now()}}
}

func (s *Session) run(ctx context.Context, rounds int) error {
	o := s.options
	o.OnHop, o.OnPortInUse = s.preview, s.notePort
	return trace.Monitor{Interval: s.interval, Rounds: rounds, Paused: s.paused.Load, OnRound: s.add, OnLateReply: s.correct}.Run(ctx, s.target.Address, o)
}

// update makes a change, and tells the screen.
func (s *Session) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// record returns all that is known. The caller holds the lock.
func (s *Session) record() *record {
	if s.current == nil {
		s.current = s.settled.clone()
		for _, r := range s.recent {
			s.current.add(r)
		}
	}
	return s.current
}

// reset starts the figures and the log afresh.
func (s *Session) reset(now time.Time) {
	s.update(func() {
		s.settled, s.recent, s.current = s.record(), nil, nil
		s.settled.reset(now)
	})
}

// preview lists responders before they have figures.
func (s *Session) preview(h trace.Hop) {
	s.update(func() {
		for _, reply := range h.Responders {
			if !refusal(reply, s.target) { // whose place only a whole round shows
				s.settled.wayOf(s.settled.hopAt(h.TTL), reply, nil)
				s.current = nil
				s.names.want(reply)
			}
		}
	})
}

func (s *Session) add(finished trace.Round) {
	r := s.prepare(finished)
	s.update(func() {
		for i := len(s.recent) - 1; i >= 0 && s.recent[i].explainBy(r); i-- {
			s.current = nil
		}
		if s.recent = append(s.recent, r); s.current != nil {
			s.current.add(r)
		}
		for len(s.recent) > recentRounds || r.Start.Sub(s.recent[0].Start) > recentTime {
			s.settled.add(s.recent[0])
			s.recent[0], s.recent = round{}, s.recent[1:]
		}
	})
	s.stream(finished, false)
}

func (s *Session) correct(corrected trace.Round) {
	r := s.prepare(corrected)
	s.update(func() {
		if i := slices.IndexFunc(s.recent, func(old round) bool { return old.Number == r.Number }); i >= 0 {
			r.explainBy(s.recent[i])
			s.recent[i], s.current = r, nil
		}
	})
	s.stream(corrected, true)
}

func (s *Session) prepare(r trace.Round) round {
	for _, h := range slices.Concat(r.Hops, r.Expected) {
		for _, reply := range h.Responders {
			s.names.want(reply)
		}
	}
	return newRound(r)
}
