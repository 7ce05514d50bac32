package search

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/fabric"
)

// Kind is what a fault does to packets.
type Kind string

// Direction is the way in which they suffer.
type Direction string

// State is the verdict on a link.
type State string

// The locate package publishes these values, and says what each means.
const (
	Loss      Kind = "loss"
	BlackHole Kind = "black-hole"
	MTU       Kind = "mtu"
	Delay     Kind = "delay"

	Forward Direction = "forward"
	Return  Direction = "return"
	Unknown Direction = "unknown"

	Sound     State = "sound"
	Faulty    State = "faulty"
	Undecided State = "undecided"
)

// Fault is one thing that is certain to be wrong.
type Fault struct {
	Kind      Kind
	Direction Direction
	Culprit   fabric.Culprit
	// Loss, MTU and DelayMillis each belong to some kinds.
	Loss        blame.Loss
	MTU         int
	DelayMillis float64
	Message     string
	// SourcePorts are those of a few flows to Target that show the fault.
	SourcePorts []uint16
	Target      netip.Addr
}

// Standing is the verdict on a link, and the counts of all the flows that cross it.
type Standing struct {
	State      State
	Sent, Lost int
}

// Outcome is what a search has found. Its sentences may hold any text.
type Outcome struct {
	*fabric.Fabric
	// Standings is in the order of the fabric's links.
	Standings []Standing
	Flows     int
	Faults    []Fault
	// Obstacle says why there may be other faults, or is empty.
	Obstacle string
	// LeastLossPercent is what a sound link loses less than.
	LeastLossPercent float64
	// AlsoShown says what else holds if there is no fault.
	AlsoShown []string
	// Notes say what the search met on its way, and what it could not show.
	Notes []string
	// Measured is set if any flow was. TargetPace is the probes a second that a
	// target's rate limit left, or 0. OpenPort is set if a target accepted a connection.
	Measured   bool
	TargetPace int
	OpenPort   bool
}

// Outcome returns what is known once the search has run.
func (s *Search) Outcome() Outcome {
	o := Outcome{Flows: len(s.latest.flows), LeastLossPercent: min(s.o.LossPercent, 100*mostLeast), Measured: len(s.rounds) > 0}
	if s.unsteady != 0 {
		s.latest = &analysis{Fabric: &fabric.Fabric{}}
	}
	a := s.latest
	o.Fabric, o.Obstacle, o.AlsoShown, o.Notes = a.Fabric, s.obstacle(), s.alsoShown(), s.notes()
	for i := range a.Links {
		o.Standings = append(o.Standings, Standing{a.states[i], a.loss.Parts[i].Sent, a.loss.Parts[i].Lost})
	}
	for _, f := range s.findings() {
		o.Faults = append(o.Faults, s.complete(f))
		for _, link := range f.Culprit.Links {
			o.Standings[link].State = Faulty
		}
	}
	if s.targetLimits {
		o.TargetPace = int(math.Round(s.pace))
	}
	o.OpenPort = slices.ContainsFunc(s.targets, func(t *target) bool { return t.greeting.Reply.Accepted })
	return o
}

// obstacle says why the run is not conclusive, or is empty.
func (s *Search) obstacle() string {
	const faint = 0.1
	switch {
	case s.task.Err() != nil:
		return "the run was interrupted"
	case s.unsteady != 0 && s.restarts == maxRestarts:
		return fmt.Sprintf("the paths kept changing at hop %d, so no flow stands for a link", s.unsteady)
	case s.unsteady != 0:
		return fmt.Sprintf("one flow takes several paths to hop %d, as when a router balances packet by packet, so no flow stands for a link", s.unsteady)
	case s.concluded && float64(s.unusable+s.unsent) <= faint*s.least()*float64(s.ProbesSent()):
		return ""
	case s.concluded:
		return "too many probes could not be sent, or drew replies that could not be read"
	case s.dropped > 0 && len(s.rounds) < 3:
		return "this host keeps dropping replies"
	case s.targetLimits:
		return fmt.Sprintf("time ran out, since the target answers only about %s a second", fabric.Plural(int(math.Round(s.pace)), "probe"))
	case s.exhausted:
		return fmt.Sprintf("%s flows, the most that could be opened, were not enough", fabric.Count(len(s.flows)))
	case s.starved:
		return "time ran out, since the routers answer few probes: give a longer --time"
	}
	return "time ran out: give a longer --time, or a higher --rate or --loss"
}

func (s *Search) alsoShown() (shown []string) {
	a := s.latest
	size, fastest := math.MaxInt, time.Duration(0)
	for _, f := range a.flows {
		if fastest = max(fastest, f.target.fastest); f.large.passed {
			size = min(size, f.largest())
		}
	}
	if size != math.MaxInt && len(s.sizes) == 0 {
		shown = append(shown, fmt.Sprintf("packets of %s bytes pass", fabric.Count(size)))
	}
	if slices.ContainsFunc(a.Forks, func(f fabric.Fork) bool { return f.Links > 1 }) {
		shown = append(shown, fmt.Sprintf("no path is %v ms slower than another", math.Round(leastDelay(fastest).Seconds()*1e3)))
	}
	return shown
}

func (s *Search) notes() (notes []string) {
	a := s.latest
	if s.dropped > 0 {
		notes = append(notes, fmt.Sprintf("this host dropped %s replies itself, so those rounds were left out and the pace was lowered", fabric.Count(s.dropped)))
	}
	if s.unsent > 0 {
		notes = append(notes, fabric.Plural(s.unsent, "probe")+" could not leave this host, and are not counted")
	}
	if s.restarts > 0 && s.unsteady == 0 {
		notes = append(notes, "the paths changed during the run, so it started again")
	}
	unseen := 0
	for _, fork := range a.Forks {
		unseen += max(fork.Listed-fork.NextHops, 0)
	}
	if unseen > 0 && s.concluded {
		notes = append(notes, fmt.Sprintf("routers list %s that no flow took, as when they all hash alike: those are not covered", fabric.Plural(unseen, "more next hop")))
	}
	if slices.ContainsFunc(a.Nodes, func(n fabric.Node) bool { return n.Role == fabric.Silent }) {
		notes = append(notes, "some routers do not answer, so a link to or from a silent hop may stand for several")
	}
	if i := slices.IndexFunc(a.flows, func(f *flow) bool { return f.large.tooBig != nil }); i >= 0 {
		r := a.flows[i].large.tooBig
		notes = append(notes, fmt.Sprintf("%s reports an MTU of %s bytes, which is no fault: senders learn it", evidence.Identity(r).Label(), fabric.Count(int(r.MTU))))
	}
	if slices.ContainsFunc(a.flows, func(f *flow) bool { _, sized := s.sizes[f]; return sized && s.ignoresLarge(f) }) {
		notes = append(notes, "padded probes go unanswered, as a firewall may want, so large packets were not checked")
	}
	return notes
}
