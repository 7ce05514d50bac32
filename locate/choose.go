package locate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/socket"
	"github.com/whichhop/whichhop/trace"
)

const (
	// closedPort is traceroute's, on which nothing listens.
	closedPort = 33434
	// greetings is how many flows try each target. Some may fall into a black hole.
	greetings = 16
	// greetingWait is how long a kind of probe gets, if there are others to try.
	greetingWait = 2 * time.Second
)

// kind is a kind of probe.
type kind struct {
	protocol trace.Protocol
	port     uint16
}

func (k kind) String() string {
	if k.protocol == trace.ICMP {
		return "ICMP Echo"
	}
	return fmt.Sprintf("%s to port %d", strings.ToUpper(string(k.protocol)), k.port)
}

// kinds returns those that the options allow, the best first. Hosts seldom limit
// their resets, and a closed port keeps no state. They do limit the errors that UDP
// draws, and few routers spread ICMP over their paths.
func (o Options) kinds() []kind {
	all := []kind{{trace.TCP, closedPort}, {trace.TCP, 443}, {trace.TCP, 80}, {trace.UDP, closedPort}, {trace.ICMP, 0}}
	if o.Port != 0 {
		all = []kind{{trace.TCP, o.Port}, {trace.UDP, o.Port}, {trace.ICMP, 0}}
	}
	return slices.DeleteFunc(all, func(k kind) bool {
		return k.protocol != o.Protocol && (o.Protocol != "" || o.Port != 0 && k.protocol == trace.ICMP)
	})
}

// start returns a search with the first kind of probe that every target answers, or
// else with the one that most do.
func start(ctx context.Context, targets []trace.Target, o Options) (*search, error) {
	var (
		best   *search
		past   history
		failed error
	)
	kinds := o.kinds()
	for _, k := range kinds {
		s, err := greet(ctx, targets, o, k, &past, len(kinds))
		if past.unprivileged = past.unprivileged || errors.Is(err, os.ErrPermission); err != nil {
			if failed = cmp.Or(failed, err); !errors.Is(err, os.ErrPermission) {
				failed = err
				break
			}
			continue
		}
		if past.tried = append(past.tried, k.String()); best == nil || len(s.targets) > len(best.targets) {
			best, s = s, best
		}
		if s != nil {
			past.sent = s.probesSent()
			s.prober.Close()
		}
		if len(best.targets) == len(targets) || ctx.Err() != nil {
			break
		}
	}
	if best == nil {
		return nil, failed
	}
	return best, nil
}

// history is what the kinds of probe that were tried have in common.
type history struct {
	started      time.Time
	tried        []string
	sent         int // by those that were given up
	unprivileged bool
}

// greet opens a search, and keeps the targets that answer.
func greet(ctx context.Context, targets []trace.Target, o Options, k kind, past *history, kinds int) (*search, error) {
	config := probing.Config{
		Config: socket.Config{
			Protocol: socket.Protocol(k.protocol), Interface: o.Interface, Mark: o.Mark, TrafficClass: o.TrafficClass,
			DontFragment: true, VaryFlowLabel: true,
		},
		Source: o.Source, Port: k.port, TokenKey: o.TokenKey, Wire: o.Wire, Rate: o.Rate,
		Timeouts: probing.Timeouts{Wait: o.Wait, Here: 3, Near: 10},
	}
	if len(targets) == 1 {
		config.OnlyTarget = targets[0].Address
	}
	prober, err := probing.Open(ctx, config)
	if err != nil {
		return nil, err
	}
	if past.started.IsZero() {
		past.started = prober.Main().Now()
	}
	s := newSearch(prober, o, k, past)
	wait := min(o.Wait, o.Time/2)
	if kinds > 1 {
		wait = min(wait, greetingWait, o.Time/time.Duration(kinds+1))
	}
	if err := s.greet(targets, wait); err != nil {
		prober.Close()
		return nil, err
	}
	return s, nil
}

func (s *search) greet(targets []trace.Target, wait time.Duration) error {
	for _, t := range targets {
		ledger, err := s.prober.Ledger(t.Address)
		if err != nil {
			return err
		}
		s.asked = append(s.asked, &target{Target: t, Ledger: ledger})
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

func (s *search) greetOnce(t *target) error {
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
