package search

import (
	"cmp"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
)

// tally is what a flow's probes to the target have come to.
type tally struct {
	sent, lost int
	// sentAtLoss is what sent was when the first loss came.
	sentAtLoss int
	fastest    time.Duration
	// rounds counts those in which it was answered.
	rounds int
	// previous is when its latest probe of any kind left.
	previous time.Time
}

func (t *tally) answered() bool { return t.sent > t.lost }

func (t *tally) dead() bool { return t.sent > 0 && !t.answered() }

// round is probes that were sent together, in random order.
type round struct {
	samples []*sample
	elapsed time.Duration
}

// sample is one flow's share of a round.
type sample struct {
	flow       *flow
	sent, lost int
}

// miss is a probe that counts as lost until its fate is known.
type miss struct {
	*probing.Probe
	sample *sample
}

// meter measures flows from end to end.
type meter struct {
	// pace is the most probes a second that the targets get.
	pace     float64
	nextSend time.Time
	// targetLimits is set if a target's rate limit has lowered the pace.
	targetLimits bool
	paceTest     paceTest

	rounds []round
	misses []miss
	// overflows is this host's count of its own drops, and dropped how many of them spoiled a round.
	overflows, dropped int
	// unsent and unusable count the probes that show nothing, since they could not leave or
	// their replies could not be read.
	unsent, unusable int
}

// forgetCounts throws away all measurements.
func (s *Search) forgetCounts() {
	for _, f := range s.flows {
		f.tally, f.large = tally{}, largeTally{}
	}
	for _, t := range s.targets {
		t.fastest = 0
	}
	s.rounds, s.misses, s.paceTest, s.redrawn = nil, nil, paceTest{}, true
	s.sizes, s.placings, s.lossySides = map[*flow]sizing{}, map[*target]*placing{}, map[question]side{}
	s.latest = &analysis{Fabric: s.atlas.Build(nil, nil)}
}

// send sends one probe. On an open port the last one's half-open connection must have
// been reset first, or the target would take the two for one.
func (s *Search) send(f *flow, r probing.Request) *probing.Probe {
	if greeting := f.target.greeting; greeting.Reply.Accepted {
		s.task.SleepUntil(f.previous.Add(2*max(f.fastest, min(greeting.RTT, 50*time.Millisecond)) + time.Millisecond))
	}
	p := s.task.Send(f.Flow, r)
	f.previous = p.Sent
	return p
}

// sendToTarget sends a probe all the way, at a pace that the targets answer.
func (s *Search) sendToTarget(f *flow, r probing.Request) *probing.Probe {
	if s.pace < float64(s.o.Rate) {
		s.task.SleepUntil(earlier(s.nextSend, s.deadline))
		s.nextSend = s.task.Now().Add(time.Duration(float64(time.Second) / s.pace))
	}
	r.TTL, r.Size = s.o.MaxTTL, cmp.Or(r.Size, s.o.Size)
	return s.send(f, r)
}

func arrived(f *flow, p *probing.Probe) bool {
	return p.Reply != nil && p.Reply.Arrived(f.target.Address)
}

// spoiled reports whether this host has dropped replies since it was last asked, and then slows down.
func (s *Search) spoiled() bool {
	before := s.overflows
	if s.overflows = s.prober.Overflows(); s.overflows <= before {
		return false
	}
	s.dropped += s.overflows - before
	s.pace = max(s.pace/2, min(s.pace, 50))
	return true
}

// measure sends one probe for each entry of a plan, in random order, so that trouble
// that comes and goes strikes all flows alike.
func (s *Search) measure(plan []*flow) {
	s.random.Shuffle(len(plan), func(i, j int) { plan[i], plan[j] = plan[j], plan[i] })
	s.overflows = s.prober.Overflows()
	start, probes := s.task.Now(), make([]*probing.Probe, 0, len(plan))
	for i, f := range plan {
		if !s.hasTime() {
			break
		} else if i%64 == 0 {
			s.reportProgress()
		}
		probes = append(probes, s.sendToTarget(f, probing.Request{}))
	}
	s.await((*probing.Probe).QuietAt, probes...)
	missing := slices.ContainsFunc(probes, func(p *probing.Probe) bool { return p.Reply == nil })
	if len(probes) == 0 || missing && s.spoiled() {
		return
	}
	r, samples := round{elapsed: s.task.Now().Sub(start)}, map[*flow]*sample{}
	for i, p := range probes {
		f := plan[i]
		if samples[f] == nil {
			samples[f] = &sample{flow: f}
			r.samples = append(r.samples, samples[f])
		}
		s.count(samples[f], p)
	}
	for _, sample := range r.samples {
		if f := sample.flow; sample.lost < sample.sent {
			f.rounds++
		}
		if f := sample.flow; f.lost > 0 && f.sentAtLoss == 0 {
			f.sentAtLoss = f.sent
		}
	}
	s.rounds = append(s.rounds, r)
	s.reviewMisses(false)
}

func (s *Search) count(sample *sample, p *probing.Probe) {
	if p.Err != nil {
		if s.task.Err() == nil {
			s.unsent++
		}
		return
	}
	if arrived(sample.flow, p) {
		sample.add(1, 0)
		sample.flow.time(p)
		return
	}
	if sample.add(1, 1); p.Reply == nil {
		s.misses = append(s.misses, miss{p, sample})
	}
}

func (sample *sample) add(sent, lost int) {
	f := sample.flow
	sample.sent, sample.lost = sample.sent+sent, sample.lost+lost
	f.sent, f.lost = f.sent+sent, f.lost+lost
}

func (f *flow) time(p *probing.Probe) {
	if f.fastest == 0 || p.RTT < f.fastest {
		f.fastest = p.RTT
	}
	if t := f.target; t.fastest == 0 || p.RTT < t.fastest {
		t.fastest = p.RTT
	}
}

// reviewMisses takes back the losses that were not. With final set, so are those whose fate is still open.
func (s *Search) reviewMisses(final bool) {
	s.misses = slices.DeleteFunc(s.misses, func(m miss) bool {
		switch fate := m.Fate(); {
		case arrived(m.sample.flow, m.Probe):
			m.sample.add(0, -1)
			m.sample.flow.time(m.Probe)
		case fate == probing.Unknown:
			s.unusable++
			m.sample.add(-1, -1)
		case fate == probing.Awaited && final:
			m.sample.add(-1, -1)
		default: // a late reply may yet come
			return s.task.Now().Sub(m.Sent) > 2*s.prober.Timeouts.Wait
		}
		return true
	})
}

// awaitFates waits until every probe is answered or lost.
func (s *Search) awaitFates() {
	for _, m := range s.misses {
		s.await((*probing.Probe).LostAt, m.Probe)
	}
	s.reviewMisses(true)
}
