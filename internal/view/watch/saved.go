package watch

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/trace"
)

// Load reads a report back from JSON whose hops and findings have been checked as a trace's are.
func Load(text []byte) (r Report, err error) {
	err = json.Unmarshal(text, &r)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return r, fmt.Errorf("%q cannot be a JSON %s", wrong.Field, wrong.Value)
	} else if err != nil {
		return r, err
	}
	if r.Interval <= 0 || r.Flows < 1 || r.Rounds < 0 || r.Loss < 0 || r.Loss > 100 {
		return r, errors.New(`a watch has an "interval_s" above 0, "flows" from 1, "rounds" from 0, and a "loss_percent" from 0 to 100`)
	}
	r.Started = r.Started.UTC()
	for i, e := range r.Events {
		r.Events[i].Time = e.Time.UTC()
	}
	for _, hop := range r.Hops {
		if !hop.possible() || slices.ContainsFunc(hop.Responders, func(x Responder) bool { return !x.possible() }) {
			return r, fmt.Errorf("hop %d has figures that no watch could give", hop.TTL)
		}
		r.rows = append(r.rows, r.savedRows(hop)...)
	}
	return r, nil
}

func (s Stats) possible() bool {
	const day = 86400_000
	figures := []float64{s.Last, s.Mean, s.Best, s.Worst, s.StdDev, s.Jitter, s.Loss, s.RateLimited}
	return s.Received >= 0 && s.Received <= s.Sent && slices.Min(figures) >= 0 && slices.Max(figures) <= day && max(s.Loss, s.RateLimited) <= 100
}

// savedRows sorts a hop's responders by router again.
func (r *Report) savedRows(hop Hop) (rows []row) {
	silent := hop.Sent
	for _, x := range hop.Responders {
		who := identityOf(&x.Responder)
		i, _ := identity.Find(rows, func(r row) identity.Router { return r.who }, who)
		if i < 0 {
			i, rows = len(rows), append(rows, row{key: rowKey{hop.TTL, len(rows) + 1}, latest: x.Responder, former: x.Former})
		}
		if rows[i].latest.Extensions.IsZero() {
			rows[i].latest = x.Responder
		}
		rows[i].who.Add(who)
		rows[i].responders, silent = append(rows[i].responders, x), silent-x.Sent
	}
	limits := slices.ContainsFunc(r.Findings, func(f trace.Finding) bool { return f.Kind == trace.RateLimited && f.TTL == hop.TTL })
	for i := range rows {
		if rows[i].Stats = pooled(rows[i].responders); len(rows) == 1 && silent == 0 {
			rows[i].Stats = hop.Stats
		}
		if limits || rows[i].latest.Arrived(r.Target.Address) {
			rows[i].excused = int(math.Ceil(rows[i].RateLimited * float64(rows[i].Sent) / 100))
		}
	}
	if len(rows) == 0 || silent > 0 {
		rows = append(rows, row{key: rowKey{ttl: hop.TTL}, Stats: Stats{Sent: silent, Loss: percent(silent, silent)}})
	}
	return rows
}

// pooled gives the figures of a router from those of its responders. The order of
// their replies is not saved, so with several the last one and the jitter are not known.
func pooled(responders []Responder) (all Stats) {
	if len(responders) == 1 {
		return responders[0].Stats
	}
	var lost, limited, sum, squares float64
	spread := true
	for _, x := range responders {
		sent, received := float64(x.Sent), float64(x.Received)
		lost, limited = lost+x.Loss*sent, limited+x.RateLimited*sent
		sum, squares = sum+x.Mean*received, squares+(x.Mean*x.Mean+x.StdDev*x.StdDev)*received
		if x.Received > 0 && (all.Received == 0 || x.Best < all.Best) {
			all.Best = x.Best
		}
		all.Sent, all.Received, all.Worst = all.Sent+x.Sent, all.Received+x.Received, max(all.Worst, x.Worst)
		spread = spread && (x.Received < 2 || x.hasStdDev())
	}
	all.Loss, all.RateLimited, all.Mean, all.unordered = ratio(lost, all.Sent), ratio(limited, all.Sent), ratio(sum, all.Received), true
	if n := float64(all.Received); spread && n > 1 {
		all.StdDev = math.Sqrt(max(squares-sum*sum/n, 0) / n)
	}
	return all
}

// hasStdDev is false of one round trip, and of a report that was saved without it.
func (s Stats) hasStdDev() bool { return s.Received > 1 && (s.StdDev > 0 || s.Worst-s.Best < 0.002) }
