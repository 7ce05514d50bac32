package watch

import (
	"fmt"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/trace"
)

const (
	maxEvents = 500
	// An outage lasts longer than chance loss, and than the second for which a
	// rate-limited target stays silent.
	outageRounds = 3
	outageTime   = 1500 * time.Millisecond
	// A finding outlives its evidence, since the errors that show it are often
	// rate-limited.
	lingerRounds = 5
	lingerTime   = 15 * time.Second
	// After a burst of changes, a path must be calm for some rounds before another
	// is logged. A router that balances packet by packet would fill the log.
	burst, calm = 5, 10
)

// EventKind names a kind of entry in the log.
type EventKind string

// The kinds of event.
const (
	PathChange EventKind = "path-change"
	Outage     EventKind = "outage"
	Recovery   EventKind = "recovery"
	SendFailed EventKind = "send-failed"
	Found      EventKind = "finding"
	PortInUse  EventKind = "port-in-use"
)

// Event is an entry in the log. Message holds names from the network: escape it
// before printing.
type Event struct {
	Time    time.Time `json:"time"`
	Kind    EventKind `json:"kind"`
	TTL     int       `json:"ttl,omitzero"`
	Message string    `json:"message"`
}

// flow is the history of one flow.
type flow struct {
	at      [256]*way // what it last met, by TTL
	rounds  int
	depth   int  // the target's distance, or else the furthest hop that has answered
	arrived bool // ever

	missed    int // rounds in a row that fell short of depth
	firstMiss time.Time
	out       bool // an outage is in the log, and its end is not

	changes, lastChange int // since it was last calm, and the round of the latest
	findings            []seenFinding
}

// seenFinding is a finding, and the last round that showed it.
type seenFinding struct {
	trace.Finding
	round   int
	at      time.Time
	reached bool
}

// horizon is the last hop worth a line, even if it is silent.
func (f *flow) horizon(firstTTL int) int {
	if f.arrived {
		return f.depth
	}
	return max(f.depth+1, firstTTL)
}

func (s *record) log(r round, e Event) {
	if e.Time.IsZero() {
		e.Time = r.Start
	}
	if r.Flows > 1 && e.Kind != SendFailed && e.Kind != Found {
		e.Message = fmt.Sprintf("flow %d: %s", r.Flow+1, e.Message)
	}
	s.insert(e)
}

// insert keeps the log in order: an outage is known only some rounds after it began.
func (s *record) insert(e Event) {
	e.Time = e.Time.Truncate(time.Millisecond)
	at := len(s.events)
	for at > 0 && s.events[at-1].Time.After(e.Time) {
		at--
	}
	if s.events = slices.Insert(s.events, at, e); len(s.events) > maxEvents {
		s.events, s.dropped = slices.Delete(s.events, 0, 1), s.dropped+1
	}
}

// notePort uses the log, since a line on standard error would spoil the screen.
func (s *Session) notePort(taken uint16) {
	s.update(func() {
		s.current = nil
		s.settled.insert(Event{Time: time.Now(), Kind: PortInUse, Message: fmt.Sprintf("source port %d is in use: sending from port %d", s.options.SourcePort, taken)})
	})
}

func (s *record) noteSendError(r round) {
	cause := ""
	if r.SendError != nil {
		cause = r.SendError.Error()
	}
	if cause != "" && cause != s.sendError {
		s.log(r, Event{Kind: SendFailed, Message: "cannot send: " + cause})
	}
	s.sendError = cause
}

// noteChanges logs the first hop at which a flow's path is not what it was.
func (s *record) noteChanges(f *flow, r round) {
	var changed []Event
	for _, h := range r.Hops {
		was := f.at[h.TTL]
		if was == nil || len(h.Responders) == 0 || refusal(was.reply, r.Target) || refusal(h.Responders[0], r.Target) {
			continue
		}
		if what := difference(&was.reply, &h.Responders[0]); what != "" {
			changed = append(changed, Event{Kind: PathChange, TTL: h.TTL, Message: fmt.Sprintf("path changed at hop %d: %s", h.TTL, what)})
		}
	}
	if len(changed) == 0 {
		return
	}
	e := changed[0]
	if len(changed) > 1 {
		e.Message += ", and at " + count(len(changed)-1, "later hop")
	}
	if f.rounds-f.lastChange > calm {
		f.changes = 0
	}
	f.changes, f.lastChange = f.changes+1, f.rounds
	if f.changes == burst {
		e.Message = fmt.Sprintf("path keeps changing at hop %d; no more is logged until it holds for %d rounds", e.TTL, calm)
	}
	if f.changes <= burst {
		s.log(r, e)
	}
}

// difference says how two replies show different paths, or is "" if they do not.
func difference(was, is *trace.Responder) string {
	if !identityOf(was).Alike(identityOf(is)) {
		return label(was) + " is now " + label(is)
	}
	a, b := &was.Extensions, &is.Extensions
	for _, role := range []struct {
		title   string
		was, is icmpext.Interface
	}{
		{"is entered by", a.Incoming, b.Incoming},
		{"is entered by", a.IncomingSub, b.IncomingSub},
		{"leaves by", a.Outgoing, b.Outgoing},
		{"leaves by", a.OutgoingSub, b.OutgoingSub},
		{"forwards to", a.NextHop, b.NextHop},
	} {
		if from, to := identity.InterfaceLabel(role.was), identity.InterfaceLabel(role.is); from != "" && to != "" && from != to {
			return fmt.Sprintf("%s %s %s, not %s", label(is), role.title, to, from)
		}
	}
	return ""
}

func label(r *trace.Responder) string { return identityOf(r).Label() }

func (s *record) noteOutage(f *flow, r round) {
	last := passed(r.Round)
	if r.Reached || !f.arrived && last.TTL >= f.depth {
		if f.out {
			s.log(r, Event{Kind: Recovery, Message: fmt.Sprintf("outage over after %s (%s)", span(r.Start.Sub(f.firstMiss)), count(f.missed, "round"))})
		}
		f.missed, f.out = 0, false
		return
	}
	if f.missed++; f.missed == 1 {
		f.firstMiss = r.Start
	}
	if f.out || f.missed < outageRounds || r.Start.Sub(f.firstMiss) < outageTime {
		return
	}
	e := Event{Time: f.firstMiss, Kind: Outage, TTL: last.TTL, Message: "outage: no hop answers"}
	if last.TTL > 0 {
		e.Message = fmt.Sprintf("outage: probes get as far as hop %d, %s", last.TTL, label(&last.Responders[0]))
	}
	f.out = true
	s.log(r, e)
}

// noteFindings keeps, of each kind, the findings of the latest round that had any.
func (s *record) noteFindings(f *flow, r round) {
	for _, n := range r.Findings {
		sameKind := func(old seenFinding) bool { return old.Kind == n.Kind }
		elsewhere := func(g *flow) bool {
			return slices.ContainsFunc(g.findings, func(old seenFinding) bool { return old.Message == n.Message })
		}
		if !slices.ContainsFunc(f.findings, sameKind) && !slices.ContainsFunc(s.flows, elsewhere) {
			s.log(r, Event{Kind: Found, TTL: n.TTL, Message: n.Message})
		}
	}
	if r.found(trace.LossyLink) { // every flow's rounds carry these, so any others are out of date
		for _, g := range s.flows {
			g.findings = slices.DeleteFunc(g.findings, func(old seenFinding) bool { return old.Kind == trace.LossyLink })
		}
	}
	f.findings = slices.DeleteFunc(f.findings, func(old seenFinding) bool {
		stale := f.rounds-old.round >= lingerRounds && r.Start.Sub(old.at) >= lingerTime
		return stale || r.Reached && !old.reached || slices.ContainsFunc(r.Findings, func(n trace.Finding) bool { return n.Kind == old.Kind })
	})
	for _, n := range r.Findings {
		f.findings = append(f.findings, seenFinding{n, f.rounds, r.Start, r.Reached})
	}
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// span is a length of time, to about three digits.
func span(d time.Duration) time.Duration {
	if d < time.Minute {
		return d.Round(100 * time.Millisecond)
	}
	return d.Round(time.Second)
}
