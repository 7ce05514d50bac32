// Package search finds the links that lose, swallow or delay packets. It learns the
// paths of many flows, measures them from end to end, and spends further probes on
// what is still in doubt. [blame] weighs the evidence, and [fabric] holds the links.
package search

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
)

const (
	// maxFlows bounds the flows of a run. Each holds a port.
	maxFlows = 16384
	// mostLeast is the highest rate of loss that a search may take for sound.
	mostLeast = 0.5
)

// Options adjusts a search. Those without a comment are as the locate package has them.
type Options struct {
	LossPercent float64
	// Time is counted from Started.
	Started time.Time
	Time    time.Duration
	// Rate is the most probes a second that the prober or the task lets through.
	Rate   int
	MaxTTL int
	// Size is that of the probes that measure, or 0 for the default.
	Size int
	// OnlyLossyLinks is for a search that runs beside other probing. It leaves large
	// packets, delay and loss that all flows share alone, and ends if a target limits its answers.
	OnlyLossyLinks bool
	// OnProgress, if set, is given an estimate from 0 to 1 that never falls, and the links met so far.
	OnProgress func(done float64, links int)
}

// Search is a strategy that goes round by round: it learns more paths, measures
// flows, and works out what is still in doubt.
type Search struct {
	o      Options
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
	latest   *analysis
	sizes    map[*flow]sizing
	placings map[*target]*placing
	// lossySides holds what the routers that were tested have shown.
	lossySides map[question]side
	concluded  bool
	done       float64
}

// target is one of the hosts.
type target struct {
	Address netip.Addr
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

// New returns a search that runs on a task. It needs [Search.Greet] next.
func New(prober *probing.Prober, task *probing.Task, o Options) *Search {
	s := &Search{
		o: o, prober: prober, task: task, random: rand.New(rand.NewPCG(uint64(o.Started.UnixNano()), 0)),
		deadline: o.Started.Add(o.Time),
	}
	s.EndBy(s.deadline)
	s.pace = float64(o.Rate)
	s.forgetPaths()
	return s
}

// EndBy moves the end of the search forward. Another task may call it.
func (s *Search) EndBy(at time.Time) {
	s.deadline = earlier(s.deadline, at)
	s.lastSend = s.deadline.Add(-min(s.o.Time/4, 1500*time.Millisecond))
}

func (s *Search) hasTime() bool {
	givesUp := s.o.OnlyLossyLinks && s.targetLimits
	return s.task.Err() == nil && s.task.Now().Before(s.lastSend) && !givesUp
}

func (s *Search) timeLeft() time.Duration { return max(s.lastSend.Sub(s.task.Now()), 0) }

// least is the least loss that is worth finding, from 0 to 1.
func (s *Search) least() float64 { return min(s.o.LossPercent/100, mostLeast) }

// Close closes the search's flows.
func (s *Search) Close() {
	for _, t := range s.asked {
		t.Close()
	}
}

// Run probes until it is sure, the time is up or probing ends.
func (s *Search) Run() {
	if len(s.targets) == 0 {
		return
	}
	s.findTargetLimit()
	for s.hasTime() && s.unsteady == 0 && !s.concluded {
		before := s.ProbesSent()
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
		} else if s.ProbesSent() == before {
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
func (s *Search) examine() {
	s.checkPace()
	s.sizeFaults()
	s.testRouters()
	s.placeCommonLoss()
}

func (s *Search) sleepUntil(at time.Time) { s.task.SleepUntil(earlier(at, s.lastSend)) }

// await waits for some probes, but not past the end of the run.
func (s *Search) await(until func(*probing.Probe) time.Time, probes ...*probing.Probe) {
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
func (s *Search) open(t *target) *flow {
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

func (s *Search) addresses() []netip.Addr {
	all := make([]netip.Addr, len(s.targets))
	for i, t := range s.targets {
		all[i] = t.Address
	}
	return all
}

// ProbesSent counts those to all targets.
func (s *Search) ProbesSent() int {
	n := 0
	for _, t := range s.asked {
		n += t.Sent
	}
	return n
}

// reportProgress goes by the evidence gathered, or by the clock if that is further on.
func (s *Search) reportProgress() {
	if s.o.OnProgress != nil {
		elapsed := s.task.Now().Sub(s.o.Started).Seconds() / s.o.Time.Seconds()
		s.done = min(max(s.done, elapsed, 0.95*s.latest.progress), 1)
		s.o.OnProgress(s.done, len(s.latest.Links))
	}
}
