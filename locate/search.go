package locate

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/fabric"
	"github.com/whichhop/whichhop/trace"
)

// maxFlows bounds the flows of a run. Each holds a port.
const maxFlows = 16384

// search is the strategy of one run. It goes round by round: it learns more paths,
// measures flows, and works out what is still in doubt.
type search struct {
	o      Options
	kind   kind
	past   *history
	prober *probing.Prober
	task   *probing.Task
	random *rand.Rand
	// lastSend leaves time to wait for the last replies before deadline.
	lastSend, deadline time.Time

	// asked holds every target, and targets those that answer.
	asked, targets []*target
	flows          []*flow
	// exhausted is set once no more flows can be opened.
	exhausted bool

	mapper
	meter
	// view is the latest analysis.
	view     *view
	sizes    map[*flow]sizing
	placings map[*target]*placing
	// cleanHops holds whether the routers that were tested lost none of their own answers.
	cleanHops map[question]bool
	concluded bool
	done      float64
}

// target is one of the hosts.
type target struct {
	trace.Target
	*probing.Ledger
	index int
	// greeting is the first probe that it answered, and refusal what a router said in its place.
	greeting *probing.Probe
	refusal  *probing.Reply
	unused   []*probing.Flow
	flows    int
	// distance is the greatest TTL at which a flow with no silent hop has reached it.
	distance int
	// fastest is the least round trip of any flow.
	fastest time.Duration
	// largest is the largest probe that leaves this host for it.
	largest int
}

// flow is one path to a target, and all that is known of it.
type flow struct {
	*probing.Flow
	target *target
	route
	tally
	large largeTally
}

func newSearch(prober *probing.Prober, o Options, k kind, past *history) *search {
	s := &search{
		o: o, kind: k, past: past, prober: prober, task: prober.Main(), random: rand.New(rand.NewPCG(uint64(past.started.UnixNano()), 0)),
		deadline: past.started.Add(o.Time), view: &view{Fabric: &fabric.Fabric{}},
	}
	s.lastSend = s.deadline.Add(-min(o.Time/4, 1500*time.Millisecond))
	s.pace = float64(o.Rate)
	s.forgetPaths()
	return s
}

func (s *search) hasTime() bool { return s.task.Err() == nil && s.task.Now().Before(s.lastSend) }

func (s *search) timeLeft() time.Duration { return max(s.lastSend.Sub(s.task.Now()), 0) }

func (s *search) least() float64 { return min(s.o.LossPercent/100, 0.5) }

func (s *search) run() {
	if len(s.targets) == 0 {
		return
	}
	s.findTargetLimit()
	for s.hasTime() && s.unsteady == 0 && !s.concluded {
		before := s.probesSent()
		s.mapPaths()
		if s.redrawn {
			s.analyse()
		}
		s.measure(s.plan())
		s.tryLargeProbes()
		s.analyse()
		s.examine()
		if s.settled() { // unless late replies change it
			s.awaitFates()
			s.analyse()
			s.concluded = s.settled() && s.task.Err() == nil
		} else if s.probesSent() == before {
			s.sleepUntil(later(s.nextMapping, s.task.Now().Add(100*time.Millisecond)))
		}
	}
	if !s.concluded {
		s.awaitFates()
		s.analyse()
		// An all-clear needs every check. With a fault to mend, the last few may be left undone.
		s.concluded = s.unsteady == 0 && s.task.Err() == nil && s.decided() && len(s.findings()) > 0
	}
}

// examine runs the experiments that the latest analysis calls for.
func (s *search) examine() {
	s.checkPace()
	s.sizeFaults()
	s.testRouters()
	s.placeCommonLoss()
}

func (s *search) sleepUntil(at time.Time) { s.task.SleepUntil(earlier(at, s.lastSend)) }

// await waits for some probes, but not past the end of the run.
func (s *search) await(until func(*probing.Probe) time.Time, probes ...*probing.Probe) {
	s.task.Await(func(p *probing.Probe) time.Time { return earlier(until(p), s.deadline) }, probes...)
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// open starts a flow, or returns nil.
func (s *search) open(t *target) *flow {
	f := &flow{target: t}
	if len(t.unused) > 0 {
		f.Flow, t.unused = t.unused[0], t.unused[1:]
	} else if s.exhausted = s.exhausted || len(s.flows) >= maxFlows; !s.exhausted {
		var err error
		f.Flow, err = t.NewFlow()
		s.exhausted = err != nil // of ports or descriptors: the flows that there are must do
	}
	if f.Flow == nil {
		return nil
	}
	t.flows++
	s.flows = append(s.flows, f)
	return f
}

func (s *search) addresses() []netip.Addr {
	all := make([]netip.Addr, len(s.targets))
	for i, t := range s.targets {
		all[i] = t.Address
	}
	return all
}

func (s *search) probesSent() int {
	n := s.past.sent
	for _, t := range s.asked {
		n += t.Sent
	}
	return n
}

// reportProgress goes by the evidence gathered, or by the clock if that is further on.
func (s *search) reportProgress() {
	if s.o.OnProgress != nil {
		elapsed := s.task.Now().Sub(s.past.started).Seconds() / s.o.Time.Seconds()
		s.done = min(max(s.done, elapsed, 0.95*s.view.progress), 1)
		s.o.OnProgress(Progress{Done: s.done, Links: len(s.view.Links), ProbesSent: s.probesSent()})
	}
}
