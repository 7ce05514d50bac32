package check

import (
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
)

// strikes is how many more probes a silent flow must lose to be called dead.
const strikes = 5

// Suspect is a flow that has fallen silent.
type Suspect struct {
	Flow *probing.Flow
	// Since is when its first unanswered probe toward the target left.
	Since time.Time
	// Answered is set if anything came back after all, and Reply holds it if it could be read.
	Answered bool
	Reply    *probing.Reply
	// Dead is set if nothing did, while another flow arrived.
	Dead bool

	probes  []*probing.Probe
	strikes int
}

func (s *Suspect) update() {
	if i := slices.IndexFunc(s.probes, Heard); i >= 0 {
		s.Answered, s.Reply = true, s.probes[i].Reply
	}
}

// Flows tries silent flows again, each time just before a control: a flow that is
// known to arrive. Only if the control is answered does a silence count, since no
// rate limit and no outage can then explain it.
//
// control is told how often the control has failed, and returns the flow to use,
// or nil to leave the suspects undecided. wait is the longest wait for a reply.
func Flows(t *probing.Task, suspects []*Suspect, r probing.Request, wait time.Duration, control func(failures int) *probing.Flow) {
	open := slices.Clone(suspects)
	for failures, flow := 0, control(0); len(open) > 0 && flow != nil && t.Err() == nil; {
		sent, each := []*probing.Probe(nil), min(1+open[0].strikes, 2)
		for _, s := range open {
			for range each {
				s.probes = append(s.probes, t.Send(s.Flow, r))
				sent = append(sent, s.probes[len(s.probes)-1])
			}
		}
		last := t.Send(flow, r)
		t.Await((*probing.Probe).QuietAt, append(sent, last)...)
		open = slices.DeleteFunc(open, func(s *Suspect) bool {
			if s.update(); Heard(last) {
				s.strikes += each
			}
			return s.Answered || s.strikes >= strikes
		})
		if !Heard(last) && len(open) > 0 {
			failures++
			flow = control(failures)
		}
	}
	for _, s := range suspects {
		// The flow's way may only be slow.
		for s.update(); !s.Answered && s.strikes >= strikes && t.Err() == nil && t.Now().Sub(s.Since) < wait; s.update() {
			t.Wait(s.Since.Add(wait))
		}
		s.Dead = !s.Answered && s.strikes >= strikes && t.Err() == nil
	}
}
