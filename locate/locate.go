// Package locate finds the link that loses, swallows or delays packets, among all
// the equal-cost paths to some hosts.
//
// It learns the path of each of many flows from the routers' ICMP errors, and measures
// those flows from end to end, so that no router's rate limit can pass for loss. A link
// is named once the flows that suffer share it more than chance allows.
package locate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

// The defaults of [Options].
const (
	DefaultLossPercent = 1
	DefaultTime        = time.Minute
	DefaultRate        = 1000
)

// MaxTargets is the most hosts that one run takes.
const MaxTargets = 256

// MinLossPercent is the least that [Options.LossPercent] may be.
const MinLossPercent = 0.001

// Options adjusts a run. The zero value of each field gives its default.
type Options struct {
	// LossPercent is the least loss on one link that is worth finding.
	LossPercent float64
	// Time is the longest that the run takes, from a second up. It stops sooner once it is sure.
	Time time.Duration
	// Rate is the most probes a second.
	Rate int

	// Protocol is by default the first that the targets answer, of TCP to a closed
	// port, TCP to a web port, UDP and ICMP. TCP needs CAP_NET_RAW.
	Protocol trace.Protocol
	// Port is the destination port of every probe.
	Port uint16

	// These are as in [trace.Options].
	Source       netip.Addr
	Interface    string
	Mark         uint32
	TrafficClass uint8
	MaxTTL       int
	Wait         time.Duration
	Wire         icmpext.Options
	TokenKey     []byte

	// OnProgress is called now and then, on Run's goroutine. It should not block.
	OnProgress func(Progress)
}

// Progress is how far a run has come.
type Progress struct {
	// Done is an estimate from 0 to 1, which never falls.
	Done              float64
	Links, ProbesSent int
}

// Run probes the paths to some targets, and gives one verdict for them all. Finding a
// fault, or being unable to tell, is not an error: see [Result.Conclusive].
//
// If ctx ends first, Run returns what is known so far and the context's error. An error
// for a missing privilege matches [os.ErrPermission]. Sockets are opened on the calling
// goroutine, so they belong to the network namespace of a locked thread.
func Run(ctx context.Context, targets []trace.Target, o Options) (Result, error) {
	o = o.withDefaults()
	targets = distinct(targets)
	if err := o.validateFor(targets); err != nil {
		return Result{}, err
	}
	r, err := start(ctx, targets, o)
	if err != nil {
		return Result{}, err
	}
	defer r.prober.Close()
	r.Run()
	return r.result(), r.prober.Err()
}

// distinct keeps the first target of each address.
func distinct(all []trace.Target) (targets []trace.Target) {
	for _, t := range all {
		t.Address = t.Address.Unmap()
		if len(targets) <= MaxTargets && !slices.ContainsFunc(targets, func(other trace.Target) bool { return other.Address == t.Address }) {
			targets = append(targets, t)
		}
	}
	return targets
}

func (o Options) withDefaults() Options {
	o.LossPercent = cmp.Or(o.LossPercent, DefaultLossPercent)
	o.Time = cmp.Or(o.Time, DefaultTime)
	o.Rate = cmp.Or(o.Rate, DefaultRate)
	o.Source = o.Source.Unmap()
	o.MaxTTL = cmp.Or(o.MaxTTL, 30)
	o.Wait = cmp.Or(o.Wait, 5*time.Second)
	if o.TokenKey != nil {
		o.Protocol = cmp.Or(o.Protocol, trace.UDP)
	}
	return o
}

func (o Options) validateFor(targets []trace.Target) error {
	switch inRange := o.LossPercent >= MinLossPercent && o.LossPercent <= 100; {
	case len(targets) == 0:
		return errors.New("no target address")
	case len(targets) > MaxTargets:
		return fmt.Errorf("one run takes at most %d hosts", MaxTargets)
	case !inRange:
		return fmt.Errorf("the loss to look for must be from %v%% to 100%%", MinLossPercent)
	case o.Time < time.Second:
		return errors.New("the time must be at least a second")
	case o.Rate < 1:
		return errors.New("the rate must be at least 1 probe a second")
	}
	probes := trace.Options{Protocol: o.Protocol, Source: o.Source, Interface: o.Interface, MaxTTL: o.MaxTTL, Wait: o.Wait, Wire: o.Wire, TokenKey: o.TokenKey}
	for _, t := range targets {
		if err := probes.Validate(t.Address); err != nil {
			return err
		}
	}
	return nil
}
