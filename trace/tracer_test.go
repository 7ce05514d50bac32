package trace

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

var scriptTarget = netip.MustParseAddr("192.0.2.99")

// scriptedHop is how one node of a scripted path behaves. The last node also
// takes every probe with a higher TTL.
type scriptedHop struct {
	rtt                        time.Duration
	silent, anonymous, discard bool
	from                       netip.Addr  // default: 192.0.2.TTL
	icmp                       *ICMPHeader // default: Time Exceeded
}

func arrival(rtt time.Duration) scriptedHop {
	return scriptedHop{rtt: rtt, from: scriptTarget, icmp: &ICMPHeader{Type: 3, Code: 3}}
}

// scriptedNetwork is a path in memory, with a clock that jumps over waits.
type scriptedNetwork struct {
	path    []scriptedHop
	elapsed time.Duration
	queue   []*reply
	atEnd   int
}

func (s *scriptedNetwork) now() time.Time { return time.Unix(1, 0).Add(s.elapsed) }

func (s *scriptedNetwork) close() {}

func (s *scriptedNetwork) send(id probeID, ttl int) error {
	if ttl >= len(s.path) {
		ttl = len(s.path)
		s.atEnd++
	}
	h := s.path[ttl-1]
	if h.silent {
		return nil
	}
	if h.anonymous {
		id = anonymous
	}
	if !h.from.IsValid() {
		h.from = netip.AddrFrom4([4]byte{192, 0, 2, byte(ttl)})
	}
	if h.icmp == nil {
		h.icmp = &ICMPHeader{Type: 11}
	}
	s.queue = append(s.queue, &reply{id: id, at: s.now().Add(h.rtt), discard: h.discard, responder: Responder{Address: h.from, ICMP: h.icmp}})
	slices.SortStableFunc(s.queue, func(a, b *reply) int { return a.at.Compare(b.at) })
	return nil
}

func (s *scriptedNetwork) receive(_ context.Context, deadline time.Time) (r *reply, _ error) {
	if len(s.queue) > 0 && !s.queue[0].at.After(deadline) {
		r, s.queue, deadline = s.queue[0], s.queue[1:], s.queue[0].at
	}
	s.elapsed += max(deadline.Sub(s.now()), 0)
	return r, nil
}

func (s *scriptedNetwork) trace(ctx context.Context, o Options) (Result, error) {
	return newTracer(s, scriptTarget, o.withDefaults()).run(ctx)
}

// lastBytes gives the last byte of each hop's address, or 0 for silence. It
// checks that every probe of a hop that answered has that hop's round trip.
func (s *scriptedNetwork) lastBytes(t *testing.T, r Result) (got []int) {
	t.Helper()
	for _, hop := range r.Hops {
		if len(hop.Responders) == 0 {
			got = append(got, 0)
			continue
		}
		ms := float64(s.path[min(hop.TTL, len(s.path))-1].rtt.Milliseconds())
		if diff := cmp.Diff([]float64{ms, ms, ms}, hop.Responders[0].RTTMillis); diff != "" {
			t.Errorf("round trips of hop %d: %s", hop.TTL, diff)
		}
		got = append(got, int(hop.Responders[0].Address.As4()[3]))
	}
	return got
}

func TestScriptedPaths(t *testing.T) {
	const ms = time.Millisecond
	router, silent := scriptedHop{rtt: ms}, scriptedHop{silent: true}
	terse := func(rtt time.Duration) scriptedHop { return scriptedHop{rtt: rtt, anonymous: true} }
	for name, c := range map[string]struct {
		path      []scriptedHop
		options   Options
		want      []int
		reached   bool
		discarded int
		within    time.Duration
	}{
		"plain":             {path: []scriptedHop{router, router, arrival(ms)}, want: []int{1, 2, 99}, reached: true, within: 10 * ms},
		"one at a time":     {path: []scriptedHop{router, arrival(ms)}, options: Options{Parallel: 1}, want: []int{1, 99}, reached: true, within: 10 * ms},
		"silent hop":        {path: []scriptedHop{router, silent, arrival(ms)}, want: []int{1, 0, 99}, reached: true, within: 300 * ms},
		"distant target":    {path: []scriptedHop{router, arrival(200 * ms)}, want: []int{1, 99}, reached: true, within: 500 * ms},
		"nothing answers":   {path: []scriptedHop{silent}, options: Options{MaxTTL: 4}, want: []int{0, 0, 0, 0}, within: 6 * time.Second},
		"first TTL past it": {path: []scriptedHop{router, arrival(ms)}, options: Options{FirstTTL: 9}, want: []int{99}, reached: true, within: 10 * ms},
		"destination NAT":   {path: []scriptedHop{{rtt: ms, from: scriptTarget}, arrival(ms)}, want: []int{99, 99}, reached: true, within: 10 * ms},
		"prohibited":        {path: []scriptedHop{router, {rtt: ms, icmp: &ICMPHeader{Type: 3, Code: 13}}}, want: []int{1, 2}, within: 10 * ms},
		"rejected":          {path: []scriptedHop{router, {rtt: ms, icmp: &ICMPHeader{Type: 3, Code: 3}}}, want: []int{1, 2}, within: 10 * ms},
		"discarded":         {path: []scriptedHop{{rtt: ms, discard: true}, arrival(ms)}, want: []int{0, 99}, reached: true, discarded: 3, within: 300 * ms},
		"short quotes":      {path: []scriptedHop{terse(90 * ms), terse(2 * ms), arrival(5 * ms)}, want: []int{1, 2, 99}, reached: true, within: time.Second},
		"short and silent":  {path: []scriptedHop{silent, terse(40 * ms), arrival(5 * ms)}, want: []int{0, 2, 99}, reached: true, within: 25 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			s := &scriptedNetwork{path: c.path}
			r, err := s.trace(t.Context(), c.options)
			if err != nil {
				t.Fatal(err)
			}
			if got := s.lastBytes(t, r); !slices.Equal(got, c.want) || r.Reached != c.reached || r.Discarded != c.discarded {
				t.Errorf("hops %v, reached %t, discarded %d; want %v, %t, %d", got, r.Reached, r.Discarded, c.want, c.reached, c.discarded)
			}
			if s.elapsed > c.within {
				t.Errorf("took %v, want at most %v", s.elapsed, c.within)
			}
			if c.reached && s.atEnd > 6 {
				t.Errorf("the target got %d probes, more than Linux answers in a burst", s.atEnd)
			}
		})
	}
}

func TestCancelKeepsTheHopsFound(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	s := &scriptedNetwork{path: []scriptedHop{{rtt: time.Millisecond}, {silent: true}}}
	r, err := s.trace(ctx, Options{OnHop: func(Hop) { cancel() }})
	if got := s.lastBytes(t, r); !errors.Is(err, context.Canceled) || !slices.Equal(got, []int{1}) {
		t.Errorf("hops %v, error %v", got, err)
	}
}
