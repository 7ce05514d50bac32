package watch

import (
	"slices"
	"time"

	"github.com/whichhop/whichhop/trace"
)

// Line is one round, as "whichhop watch --format jsonl" prints it: a trace with one
// probe for each hop, and its place in the watch.
type Line struct {
	trace.Result
	Round Place `json:"round"`
}

// Place is a round's place in a watch.
type Place struct {
	// Number counts the rounds of all flows, and Flow the flows, from 1.
	Number int `json:"number"`
	Flow   int `json:"flow"`
	// Corrected is set when a round is given again, because a reply came late.
	Corrected bool   `json:"corrected,omitzero"`
	SendError string `json:"send_error,omitzero"`
	// Events holds what has entered the log since the line before.
	Events []Event `json:"events,omitempty"`
}

// StreamTo has the session send each round as it ends. Call it before the session
// runs. Probing waits while the channel is full.
func (s *Session) StreamTo(lines chan<- Line) { s.lines = lines }

func (s *Session) stream(r trace.Round, corrected bool) {
	if s.lines == nil {
		return
	}
	line := Line{r.Result, Place{Number: r.Number + 1, Flow: r.Flow + 1, Corrected: corrected}}
	line.Target, line.Started, line.Hops = s.target, r.Start.UTC().Truncate(time.Millisecond), slices.Clone(r.Hops)
	for i, hop := range line.Hops {
		line.Hops[i].Responders = []trace.Responder{}
		for _, reply := range hop.Responders {
			line.Hops[i].Responders = append(line.Hops[i].Responders, s.names.fill(reply))
		}
	}
	if r.SendError != nil {
		line.Round.SendError = r.SendError.Error()
	}
	// The log can be made again with other entries, so its length does not tell what is new.
	s.mu.Lock()
	log, given := s.record().events, s.streamed
	s.streamed = make(map[Event]bool, len(log))
	for _, e := range log {
		if s.streamed[e] = true; !given[e] {
			line.Round.Events = append(line.Round.Events, e)
		}
	}
	s.mu.Unlock()
	s.lines <- line
}
