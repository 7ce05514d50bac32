package trace

import (
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// round is a Round whose replies are not all in.
type round struct {
	Round
	lane        *lane
	first, last int // TTLs
	gap         time.Duration
	probes      []*sample
	// scout has the highest TTL. It tells whether a last hop has fallen silent
	// because the path has grown.
	scout *sample
}

// sample is one probe of a round.
type sample struct {
	round  *round
	id     probeID // anonymous if the probe could not be sent
	ttl    int
	sent   time.Time
	answer *Responder
	rtt    time.Duration
	// doubtful is set when an anonymous reply may have been this probe's.
	doubtful bool
}

func (p *sample) hop() Hop {
	switch {
	case p.answer != nil:
		return Hop{TTL: p.ttl, Sent: 1, Responders: []Responder{*p.answer}}
	case p.doubtful:
		return Hop{TTL: p.ttl, Responders: []Responder{}}
	}
	return Hop{TTL: p.ttl, Sent: 1, Responders: []Responder{}}
}

func (r *round) allSent() bool { return r.first+len(r.probes) > r.last }

func (r *round) send(ttl int) *sample {
	p := &sample{round: r, ttl: ttl, sent: r.lane.net.now()}
	id, err := r.lane.send(ttl)
	if err != nil {
		r.SendError = err
		return p
	}
	r.ProbesSent++
	p.id, r.lane.pending[id] = id, p
	return p
}

func (r *round) accept(p *sample, reply *reply) {
	if reply.discard {
		r.Discarded++
		return
	}
	r.lane.forget(p)
	p.answer, p.rtt = &reply.responder, max(reply.at.Sub(p.sent), time.Microsecond)
	p.answer.RTTMillis = []float64{float64(p.rtt.Microseconds()) / 1000}
	if p == r.scout || p.ttl > r.last {
		return
	}
	r.lane.learn(p.answer.Address, p.ttl)
	switch {
	case p.answer.Reason() != icmpext.TimeExceeded:
		r.last, r.lane.end = p.ttl, p.ttl
	case p.ttl == r.lane.end:
		r.lane.end = 0
	}
}

// finished reports whether every probe is answered or has had its time, which
// traceroute's near rule shortens once a later hop has answered.
func (r *round) finished(wake *alarm, o Options) bool {
	if !r.allSent() {
		return false
	}
	wait := o.Wait
	for _, p := range slices.Backward(r.probes[:r.last-r.first+1]) {
		switch {
		case p.answer != nil && o.Near > 0:
			wait = time.Duration(min(max(o.Near*float64(p.rtt), float64(minWait)), float64(o.Wait)))
		case p.answer == nil && p.id != anonymous && !wake.passed(p.sent.Add(wait)):
			return false
		}
	}
	return true
}
