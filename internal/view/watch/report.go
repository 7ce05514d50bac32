package watch

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/trace"
)

// Report is a watch at one moment. Its JSON form is the output of "whichhop watch".
type Report struct {
	Schema   int            `json:"schema"`
	Target   trace.Target   `json:"target"`
	Protocol trace.Protocol `json:"protocol"`
	// Reached is set if the target has answered at all.
	Reached  bool         `json:"reached"`
	Started  time.Time    `json:"started"`
	Source   trace.Source `json:"source,omitzero"`
	Interval float64      `json:"interval_s"`
	Flows    int          `json:"flows"`
	// Rounds counts those of every flow, and Loss is the percentage of them in
	// which the target did not answer, without the RateLimited that its limit explains.
	Rounds        int             `json:"rounds"`
	Loss          float64         `json:"loss_percent"`
	RateLimited   float64         `json:"rate_limited_percent,omitzero"`
	ProbesSent    int             `json:"probes_sent"`
	Discarded     int             `json:"discarded,omitzero"`
	Hops          []Hop           `json:"hops"`
	Findings      []trace.Finding `json:"findings,omitempty"`
	Events        []Event         `json:"events,omitempty"`
	EventsDropped int             `json:"events_dropped,omitzero"`
	// FlowsOut is how many flows are in an outage.
	FlowsOut int `json:"flows_in_outage,omitzero"`

	rows []row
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
	// Former is set if no flow passes its router any longer.
	Former bool `json:"former,omitzero"`
}

// row is a line of the table: a router, or with no responders, silence.
type row struct {
	key rowKey
	Stats
	responders []Responder
	who        identity.Router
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
	r := s.record().report(max(s.options.FirstTTL, 1), s.names)
	r.Target, r.Protocol, r.Interval = s.target, s.options.Protocol, s.interval.Seconds()
	return r
}

func (s *record) report(first int, names *Names) Report {
	r := Report{
		Schema: 1, Started: s.since.Truncate(time.Millisecond), Source: s.source, Flows: max(len(s.flows), 1),
		Rounds: s.rounds, Loss: percent(s.missed, s.rounds), RateLimited: percent(s.excused, s.rounds), ProbesSent: s.probes, Discarded: s.discarded,
		Hops: []Hop{}, Events: slices.Clone(s.events), EventsDropped: s.dropped,
	}
	for _, f := range s.flows {
		r.Reached = r.Reached || f.arrived
		if f.out {
			r.FlowsOut++
		}
		for _, n := range f.findings {
			if !slices.ContainsFunc(r.Findings, func(m trace.Finding) bool { return m.Message == n.Message }) {
				r.Findings = append(r.Findings, n.Finding)
			}
		}
	}
	meaning := "rate limiting, not path loss"
	if s.excused > 0 { // the rounds that could have shown loss at the host are not counted
		meaning = "a sign of rate limiting, but the target's own limit would hide any path loss"
	}
	for ttl, last := first, s.lastHop(first); ttl <= last; ttl++ {
		h := s.hopAt(ttl)
		entry := Hop{TTL: ttl, Stats: h.stats(len(h.ways) > 0), Responders: []Responder{}}
		for _, line := range s.rows(ttl, first, names) {
			for i := range line.responders {
				line.responders[i].Former = line.former
			}
			r.rows, entry.Responders = append(r.rows, line), append(entry.Responders, line.responders...)
			if line.ignores() && !line.former {
				r.Findings = append(r.Findings, trace.Finding{Kind: trace.RateLimited, TTL: ttl, Message: fmt.Sprintf(
					"%s ignores %.0f%% of probes while later hops answer: %s", label(&line.latest), percent(line.unshared, line.Sent), meaning)})
			}
		}
		r.Hops = append(r.Hops, entry)
	}
	return r
}

// lastHop is where the table ends: at the target, or one past the last answer.
func (s *record) lastHop(first int) (last int) {
	unprobed := len(s.flows) == 0
	for _, f := range s.flows {
		unprobed = unprobed || f.rounds == 0
		last = max(last, f.horizon(first))
	}
	for ttl, h := range s.hops {
		if h != nil && slices.ContainsFunc(h.ways, func(w *way) bool { return unprobed || s.inUse(ttl, w) }) {
			last = max(last, ttl)
		}
	}
	for last > 0 && (last >= len(s.hops) || s.hops[last] == nil) {
		last--
	}
	return last
}

func (s *record) rows(ttl, first int, names *Names) (rows []row) {
	h, heard := s.hops[ttl], map[int]int{} // by router
	ways := slices.SortedStableFunc(slices.Values(h.ways), func(a, b *way) int {
		return cmp.Or(identity.CompareWays(&a.reply.Extensions, &b.reply.Extensions), a.reply.Address.Compare(b.reply.Address))
	})
	for _, w := range ways {
		key := rowKey{ttl, w.router.id}
		i := slices.IndexFunc(rows, func(r row) bool { return r.key == key })
		if i < 0 {
			former := !s.inUse(ttl, w) && (w.router.sent > 0 || s.rounds > w.heard+len(s.flows))
			i, rows = len(rows), append(rows, row{key: key, Stats: w.router.stats(true), who: w.router.Router, former: former})
		}
		reply := names.fill(w.reply)
		rows[i].former = rows[i].former && !s.inUse(ttl, w)
		rows[i].responders = append(rows[i].responders, Responder{Responder: reply, Stats: w.stats(true)})
		// A plain reply does not take a router's name off the screen.
		if len(rows[i].responders) == 1 || rows[i].latest.Extensions.IsZero() && !reply.Extensions.IsZero() ||
			w.heard >= heard[key.router] && (!reply.Extensions.IsZero() || rows[i].latest.Extensions.IsZero()) {
			rows[i].latest, heard[key.router] = reply, w.heard
		}
	}
	slices.SortStableFunc(rows, func(a, b row) int { return a.compare(&b) })
	unanswered := func(f *flow) bool { return f.at[ttl] == nil && f.rounds > 0 && ttl <= f.horizon(first) }
	if len(rows) == 0 || h.silent.sent > 0 && slices.ContainsFunc(s.flows, unanswered) {
		rows = append(rows, row{key: rowKey{ttl: ttl}, Stats: h.silent.stats(false)})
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
	return r.who.Compare(other.who)
}
