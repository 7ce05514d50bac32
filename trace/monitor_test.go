package trace

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"
)

// monitor runs a Monitor on the scripted path. each may change the path.
func (s *scriptedNetwork) monitor(t *testing.T, rounds int, each func(n int, r Round)) *watcher {
	t.Helper()
	n := 0
	w := &watcher{target: scriptTarget, o: Options{}.withDefaults(), Monitor: Monitor{Interval: time.Second, Rounds: rounds, OnRound: func(r Round) {
		n++
		each(n, r)
	}}}
	if err := w.run(t.Context(), func() (network, error) { return s, nil }); err != nil || n != rounds {
		t.Fatalf("%d of %d rounds: %v", n, rounds, err)
	}
	return w
}

// millisOf gives each hop's round trip: 0 for loss, and -1 for doubt.
func millisOf(r Round) (all []float64) {
	for _, hop := range r.Hops {
		if len(hop.Responders) == 0 {
			all = append(all, float64(hop.Sent-1))
		} else {
			all = append(all, hop.Responders[0].RTTMillis[0])
		}
	}
	return all
}

const milli = time.Millisecond

func TestMonitorOutlastsItsSequenceNumbers(t *testing.T) {
	// The target's reply takes longer than a round, so probes overlap at the wrap.
	s := &scriptedNetwork{path: []scriptedHop{{rtt: milli}, {silent: true}, {rtt: 3 * milli}, arrival(1500 * milli)}}
	probes := 0
	w := s.monitor(t, 40000, func(n int, r Round) {
		probes += r.ProbesSent
		if got := millisOf(r); !slices.Equal(got, []float64{1, 0, 3, 1500}) || !r.Reached {
			t.Fatalf("round %d: %v", n, got)
		}
	})
	if probes < 2*int(lastID) || len(w.lanes[0].pending) != 0 {
		t.Errorf("%d probes sent, %d still held", probes, len(w.lanes[0].pending))
	}
}

func TestMonitorKeepsItsPaceThroughAnOutage(t *testing.T) {
	s := &scriptedNetwork{path: []scriptedHop{{rtt: milli}, arrival(2 * milli)}}
	start, missed := s.now(), 0
	s.monitor(t, 40, func(n int, r Round) {
		s.path[1].silent = n >= 5 && n < 20
		if !r.Reached {
			missed++
		}
		if at := r.Start.Sub(start); at != time.Duration(n-1)*time.Second || len(r.Hops) != 2 {
			t.Errorf("round %d started at %v, and has %d hops", n, at, len(r.Hops))
		}
	})
	if missed < 15 || missed > 20 {
		t.Errorf("%d rounds missed the target", missed)
	}
}

func TestMonitorSendsTheTargetOneProbeARound(t *testing.T) {
	s := &scriptedNetwork{path: []scriptedHop{{rtt: milli}, arrival(2 * milli)}}
	if s.monitor(t, 20, func(int, Round) {}); s.atEnd != 20 {
		t.Errorf("the target got %d probes", s.atEnd)
	}
}

func TestMonitorFollowsAPathThatChangesLength(t *testing.T) {
	for name, c := range map[string]struct {
		path []scriptedHop
		want []float64
	}{
		"shorter":           {[]scriptedHop{{rtt: milli}, arrival(9 * milli)}, []float64{1, 9}},
		"longer":            {[]scriptedHop{{rtt: milli}, {rtt: 2 * milli}, {rtt: 3 * milli}, arrival(9 * milli)}, []float64{1, 2, 3, 9}},
		"longer and silent": {[]scriptedHop{{rtt: milli}, {rtt: 2 * milli}, {silent: true}, arrival(9 * milli)}, []float64{1, 2, 0, 9}},
	} {
		s := &scriptedNetwork{path: []scriptedHop{{rtt: milli}, {rtt: 2 * milli}, arrival(3 * milli)}}
		s.monitor(t, 20, func(n int, r Round) {
			if s.path = c.path; n == 20 && !slices.Equal(millisOf(r), c.want) {
				t.Errorf("%s: %v", name, millisOf(r))
			}
		})
	}
}

func TestMonitorPlacesRepliesThatQuoteOnlyThePorts(t *testing.T) {
	s := &scriptedNetwork{path: []scriptedHop{
		{silent: true}, {rtt: 90 * milli, anonymous: true}, {rtt: 40 * milli, anonymous: true}, arrival(100 * milli),
	}}
	want := []float64{0, 90, 40, 100}
	s.monitor(t, 20, func(n int, r Round) {
		for i, got := range millisOf(r) {
			if doubt := got == -1 && n < 10; got != want[i] && !doubt {
				t.Errorf("round %d: %v", n, millisOf(r))
			}
		}
	})
}

func TestMonitorRefusesWhatItCannotDo(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	ignore, target := func(Round) {}, netip.MustParseAddr("127.0.0.1")
	for name, err := range map[string]error{
		"no interval": Monitor{OnRound: ignore}.Run(ctx, target, Options{}),
		"no OnRound":  Monitor{Interval: time.Second}.Run(ctx, target, Options{}),
		"MTU":         Monitor{Interval: time.Second, OnRound: ignore}.Run(ctx, target, Options{DiscoverMTU: true}),
	} {
		if err == nil || errors.Is(err, context.Canceled) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
