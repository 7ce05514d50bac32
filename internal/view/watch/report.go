package watch

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/whichhop/whichhop/trace"
)

// Report is a watch at one moment. Its JSON form is the output of "whichhop watch".
type Report struct {
	Schema   int            `json:"schema"`
	Target   trace.Target   `json:"target"`
	Protocol trace.Protocol `json:"protocol"`
	// Reached is set if the target has answered at all.
	Reached  bool      `json:"reached"`
	Started  time.Time `json:"started"`
	Interval float64   `json:"interval_s"`
	Flows    int       `json:"flows"`
	// Rounds counts those of every flow, and Loss is the percentage of them in
	// which the target did not answer.
	Rounds        int             `json:"rounds"`
	Loss          float64         `json:"loss_percent"`
	ProbesSent    int             `json:"probes_sent"`
	Discarded     int             `json:"discarded,omitzero"`
	Hops          []Hop           `json:"hops"`
	Findings      []trace.Finding `json:"findings,omitempty"`
	Events        []Event         `json:"events,omitempty"`
	EventsDropped int             `json:"events_dropped,omitzero"`

	rows     []row
	flowsOut int // how many are in an outage
}

// Hop is the figures of one TTL, and of each responder there.
type Hop struct {
	TTL int `json:"ttl"`
	Stats
	Responders []Responder `json:"responders"`
}

// Responder is the latest reply of a responder, and its figures.
type Responder struct {
	trace.Responder
	// NoTimes hides the embedded list of round trips, which a watch does not keep.
	NoTimes struct{} `json:"rtt_ms,omitzero"`
	Stats
}

// row is a line of the table: a router, or with no responders, silence.
type row struct {
	key rowKey
	Stats
	responders []Responder
	latest     trace.Responder // the one that stands for the router
	// former is set for a router that no flow passes any longer.
	former bool
}

// rowKey follows a row while others come and go.
type rowKey struct{ ttl, router int }

// Report returns what is known so far.
func (s *Session) Report() Report {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := Report{
		Schema: 1, Target: s.target, Protocol: s.options.Protocol,
		Started: s.since.Truncate(time.Millisecond), Interval: s.interval.Seconds(), Flows: max(len(s.flows), 1),
		Rounds: s.rounds, Loss: percent(s.rounds-s.arrivals, s.rounds), ProbesSent: s.probes, Discarded: s.discarded,
		Hops: []Hop{}, Events: slices.Clone(s.events), EventsDropped: s.dropped,
	}
	for _, f := range s.flows {
		r.Reached = r.Reached || f.arrived
		if f.out {
			r.flowsOut++
		}
		for _, n := range f.findings {
			if !slices.ContainsFunc(r.Findings, func(m trace.Finding) bool { return m.Message == n.Message }) {
				r.Findings = append(r.Findings, n.Finding)
			}
		}
	}
	for ttl, last := max(s.options.FirstTTL, 1), s.lastHop(); ttl <= last; ttl++ {
		h := s.hopAt(ttl)
		entry := Hop{TTL: ttl, Stats: h.stats(), Responders: []Responder{}}
		for _, line := range s.rows(ttl, h) {
			r.rows, entry.Responders = append(r.rows, line), append(entry.Responders, line.responders...)
			if line.limited() && !line.former {
				r.Findings = append(r.Findings, trace.Finding{Kind: trace.RateLimited, TTL: ttl, Message: fmt.Sprintf(
					"%s ignores %.0f%% of probes while later hops answer: rate limiting, not path loss", label(&line.latest), line.RateLimited)})
			}
		}
		r.Hops = append(r.Hops, entry)
	}
	return r
}

// lastHop is where the table ends: at the target, or one past the last answer.
func (s *Session) lastHop() (last int) {
	unprobed := len(s.flows) == 0
	for _, f := range s.flows {
		unprobed = unprobed || f.rounds == 0
		last = max(last, f.horizon(s.options.FirstTTL))
	}
	for ttl, h := range s.hops {
		if h != nil && slices.ContainsFunc(h.ways, func(w *way) bool { return unprobed || s.inUse(ttl, w.router) }) {
			last = max(last, ttl)
		}
	}
	for last > 0 && (last >= len(s.hops) || s.hops[last] == nil) {
		last--
	}
	return last
}

func (s *Session) rows(ttl int, h *hop) (rows []row) {
	heard := map[int]int{} // by router
	for _, w := range h.ways {
		key := rowKey{ttl, w.router.id}
		i := slices.IndexFunc(rows, func(r row) bool { return r.key == key })
		if i < 0 {
			former := !s.inUse(ttl, w.router) && (w.router.sent > 0 || s.rounds > w.heard+len(s.flows))
			i, rows = len(rows), append(rows, row{key: key, Stats: w.router.stats(), former: former})
		}
		reply := s.names.fill(w.reply)
		rows[i].responders = append(rows[i].responders, Responder{Responder: reply, Stats: w.stats()})
		// A plain reply does not take a router's name off the screen.
		if len(rows[i].responders) == 1 || w.heard >= heard[key.router] && (!reply.Extensions.IsZero() || rows[i].latest.Extensions.IsZero()) {
			rows[i].latest, heard[key.router] = reply, w.heard
		}
	}
	slices.SortStableFunc(rows, func(a, b row) int { return a.compare(&b) })
	unanswered := func(f *flow) bool { return f.at[ttl] == nil && f.rounds > 0 && ttl <= f.horizon(s.options.FirstTTL) }
	if len(rows) == 0 || h.silent.sent > 0 && slices.ContainsFunc(s.flows, unanswered) {
		rows = append(rows, row{key: rowKey{ttl: ttl}, Stats: h.silent.stats()})
	}
	return rows
}

// compare puts the routers in use first, by name and then by address.
func (r *row) compare(other *row) int {
	if r.former != other.former {
		if r.former {
			return 1
		}
		return -1
	}
	a, b := r.latest.Extensions.Node.Name.String(), other.latest.Extensions.Node.Name.String()
	// By length first, so that spine-10 follows spine-9.
	return cmp.Or(len(a)-len(b), strings.Compare(a, b), r.latest.Address.Compare(other.latest.Address))
}
