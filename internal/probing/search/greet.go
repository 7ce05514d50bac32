package search

import (
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
)

// greetings is how many flows try each target. Some may fall into a black hole.
const greetings = 16

// Silence is a target that answered no greeting.
type Silence struct {
	Target netip.Addr
	// Refusal is what a router said in its place, or nil.
	Refusal *probing.Reply
}

// Silent returns the targets that the search leaves out.
func (s *Search) Silent() (silent []Silence) {
	for _, t := range s.asked {
		if !slices.Contains(s.targets, t) {
			silent = append(silent, Silence{t.Address, t.refusal})
		}
	}
	return silent
}

// Source is the address that probes to the first target leave from, and this host's name.
func (s *Search) Source() (address netip.Addr, name string) {
	return s.asked[0].Source, s.asked[0].HostName()
}

// Greet tries some targets for so long, and keeps those that answer.
func (s *Search) Greet(targets []netip.Addr, wait time.Duration) error {
	for _, address := range targets {
		ledger, err := s.prober.Ledger(address)
		if err != nil {
			return err
		}
		s.asked = append(s.asked, &target{Address: address, Ledger: ledger})
	}
	// The first flow gets a head start, so that a host with a rate limit is not drained.
	silent := func(t *target) bool { return t.greeting == nil }
	for _, flows := range []int{1, greetings - 1} {
		for _, t := range s.asked {
			for i := 0; i < flows && silent(t) && s.hasTime(); i++ {
				if err := s.greetOnce(t); err != nil {
					return err
				}
			}
		}
		for until := s.task.Now().Add(wait * time.Duration(flows) / greetings); slices.ContainsFunc(s.asked, silent) && s.task.Err() == nil && until.After(s.task.Now()); {
			s.task.Wait(until)
		}
	}
	for _, t := range s.asked {
		if err := t.Err(); err != nil {
			return err
		}
		if !silent(t) {
			t.index, s.targets = len(s.targets), append(s.targets, t)
		}
	}
	return nil
}

func (s *Search) greetOnce(t *target) error {
	f, err := t.NewFlow()
	if err != nil {
		return err
	}
	t.unused = append(t.unused, f)
	s.task.Send(f, probing.Request{TTL: s.o.MaxTTL, OnReply: func(p *probing.Probe) {
		if !p.Reply.Arrived(t.Address) {
			t.refusal = p.Reply
		} else if t.greeting == nil {
			t.greeting = p
		}
	}})
	return nil
}
