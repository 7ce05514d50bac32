package watch

import (
	"math"
	"slices"

	"github.com/whichhop/whichhop/trace"
)

const (
	// historyLen is the longest sparkline.
	historyLen = 200
	// lost stands for an unanswered probe among round trips.
	lost = -1
)

// Stats sums up the probes that went to a hop, or to one responder.
type Stats struct {
	Sent     int `json:"sent"`
	Received int `json:"received"`
	// Loss and RateLimited are percentages of Sent. They add up to the share that
	// was not answered. RateLimited is the part that later hops do not share, or that
	// the host's own limit explains.
	Loss        float64 `json:"loss_percent"`
	RateLimited float64 `json:"rate_limited_percent,omitzero"`
	Last        float64 `json:"last_ms,omitzero"`
	Mean        float64 `json:"mean_ms,omitzero"`
	Best        float64 `json:"best_ms,omitzero"`
	Worst       float64 `json:"worst_ms,omitzero"`
	// StdDev is the standard deviation of the round trips.
	StdDev float64 `json:"stddev_ms,omitzero"`
	// Jitter is the mean difference between one round trip and the next.
	Jitter  float64 `json:"jitter_ms,omitzero"`
	history []float64
	// unshared and excused count the two kinds of probe in RateLimited.
	unshared, excused int
	// unordered is set if Last and Jitter are not known.
	unordered bool
}

// limited reports whether there is enough rate limiting to speak of.
func (s Stats) limited() bool { return s.RateLimited >= 1 && (s.excused > 0 || s.ignores()) }

// ignores reports whether a router has left more probes unanswered than chance would.
func (s Stats) ignores() bool { return s.unshared >= 3 && percent(s.unshared, s.Sent) >= 1 }

// tally keeps running sums, so its size does not depend on the length of a run.
type tally struct {
	sent, received      int
	last, best, worst   float64
	excused             int
	sum, squares, steps float64
	history             []float64
	// against compares this hop's fate with that of each later hop in the same round.
	against []disagreement
}

// disagreement counts the rounds in which just one of two hops answered.
type disagreement struct{ onlyLater, onlyHere int }

// sample is one probe.
type sample struct {
	ms float64
	// later holds the hops after it in its round.
	later []trace.Hop
	// excused is set for a round that the host's rate limit leaves without evidence of loss.
	excused bool
}

func (t *tally) add(s sample) {
	ms := s.ms
	t.sent++
	if len(t.history) == historyLen {
		t.history = slices.Delete(t.history, 0, 1)
	}
	t.history = append(t.history, ms)
	if s.excused && ms == lost {
		t.excused++
	}
	for i := 0; i < len(s.later) && !s.excused; i++ {
		if i == len(t.against) {
			t.against = append(t.against, disagreement{})
		}
		// Counted from the end, so that paths of any length compare with the host.
		hop := s.later[len(s.later)-1-i]
		switch answered := len(hop.Responders) > 0; {
		case answered && ms == lost:
			t.against[i].onlyLater++
		case !answered && ms != lost && hop.Sent > 0:
			t.against[i].onlyHere++
		}
	}
	if ms == lost {
		return
	}
	if t.received++; t.received == 1 {
		t.last, t.best = ms, ms
	}
	t.squares += ms * ms
	t.steps += math.Abs(ms - t.last)
	t.last, t.best, t.worst, t.sum = ms, min(t.best, ms), max(t.worst, ms), t.sum+ms
}

// unshared is how many more probes this hop left unanswered than some later hop
// did. Real loss strikes each hop's probes at random, so a difference counts only
// if it is one-sided, or three standard deviations wide (McNemar's test).
func (t *tally) unshared() (most int) {
	for _, d := range t.against {
		excess := d.onlyLater - d.onlyHere
		if d.onlyHere == 0 || float64(excess) > 3*math.Sqrt(float64(d.onlyLater+d.onlyHere)) {
			most = max(most, excess)
		}
	}
	return most
}

// stats sums up. known says that a router is known to be there: other silence is not a rate.
func (t *tally) stats(known bool) Stats {
	s := Stats{Sent: t.sent, Received: t.received, history: slices.Clone(t.history)}
	if known {
		s.unshared, s.excused = t.unshared(), t.excused
	}
	limited := s.unshared + s.excused
	s.Loss, s.RateLimited = percent(t.sent-t.received-limited, t.sent), percent(limited, t.sent)
	if t.received == 0 {
		return s
	}
	mean := t.sum / float64(t.received)
	s.StdDev = ratio(math.Sqrt(max(t.squares/float64(t.received)-mean*mean, 0)), 1)
	s.Last, s.Best, s.Worst, s.Mean = t.last, t.best, t.worst, ratio(t.sum, t.received)
	s.Jitter = ratio(t.steps, t.received-1)
	return s
}

func percent(part, whole int) float64 { return ratio(100*float64(part), whole) }

// ratio divides to three decimal places, and gives 0 for a mean of nothing.
func ratio(sum float64, n int) float64 {
	if n == 0 {
		return 0
	}
	return math.Round(1000*sum/float64(n)) / 1000
}

func (t tally) clone() tally {
	t.history, t.against = slices.Clone(t.history), slices.Clone(t.against)
	return t
}
