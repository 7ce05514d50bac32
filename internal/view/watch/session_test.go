package watch

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lookup/hopinfo"
	"github.com/whichhop/whichhop/trace"
)

var target = trace.Target{Address: netip.MustParseAddr("192.0.2.99")}

// script feeds a session with rounds, a second apart.
type script struct {
	*Session
	flows, played int
}

func newScript(t *testing.T, flows int) *script {
	return &script{Session: NewSession(target, trace.Options{FirstTTL: 1}, time.Second, NewNames(t.Context(), hopinfo.Finder{})), flows: flows}
}

func named(name string, ms float64) *trace.Responder {
	r := &trace.Responder{Address: netip.AddrFrom4([4]byte{10, 0, 0, name[0]}), RTTMillis: []float64{ms}, ICMP: &trace.ICMPHeader{Type: 11}}
	r.Extensions.Node.Name = icmpext.NameOf(name)
	return r
}

func arrival(ms float64) *trace.Responder {
	return &trace.Responder{Address: target.Address, RTTMillis: []float64{ms}}
}

func refusing(name string) *trace.Responder {
	r := named(name, 1)
	r.ICMP = &trace.ICMPHeader{Type: 3}
	return r
}

func unless(silent bool, r *trace.Responder) *trace.Responder {
	if silent {
		return nil
	}
	return r
}

// play adds a round, in which nil is silence.
func (s *script) play(replies ...*trace.Responder) { s.playWith(nil, replies...) }

func (s *script) playWith(findings []trace.Finding, replies ...*trace.Responder) {
	r := trace.Round{Number: s.played, Start: s.settled.since.Add(time.Duration(s.played) * time.Second), Flow: s.played % s.flows, Flows: s.flows}
	for i, reply := range replies {
		r.Hops = append(r.Hops, trace.Hop{TTL: i + 1, Sent: 1})
		if reply != nil {
			r.Hops[i].Responders, r.Reached = []trace.Responder{*reply}, reply.Arrived(target.Address)
		}
	}
	r.Target, r.Findings = target, findings
	s.played++
	s.add(r)
}

func (s *script) wantLog(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, e := range s.Report().Events {
		got = append(got, e.Message)
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

// wantRows compares each row's hop, label, loss and rate limiting.
func (s *script) wantRows(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, r := range s.Report().rows {
		name := "*"
		if len(r.responders) > 0 {
			name = label(&r.latest)
		}
		got = append(got, fmt.Sprintf("%d %s %g %g", r.key.ttl, name, r.Loss, r.RateLimited)+when(r.former, " former"))
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestFigures(t *testing.T) {
	s := newScript(t, 1)
	for _, ms := range []float64{0, 10, 14, 0, 8, 12} {
		s.play(unless(ms == 0, arrival(ms)))
	}
	want, hop := Stats{Sent: 6, Received: 4, Loss: 33.333, Last: 12, Mean: 11, Best: 8, Worst: 14, StdDev: 2.236, Jitter: 4.667}, s.Report().Hops[0]
	if diff := cmp.Diff([]Stats{want, want}, []Stats{hop.Stats, hop.Responders[0].Stats}, cmpopts.IgnoreUnexported(Stats{})); diff != "" {
		t.Error(diff)
	}
	if got := sparkline(false, []float64{99, 10, lost, 10, 70}, 4); got != "▂×▂▇" {
		t.Error(got)
	}
}

func TestOnlyLossThatLaterHopsShareIsLoss(t *testing.T) {
	s := newScript(t, 1)
	for i := range 100 {
		down := i >= 90
		s.play(unless(i%2 == 1 || down, named("a", 1)), nil, unless(down, arrival(1)))
	}
	s.wantRows(t, "1 a 10 45", "2 * 100 0", "3 192.0.2.99 10 0")
	if f := s.Report().Findings; len(f) != 1 || f[0].Kind != trace.RateLimited || f[0].TTL != 1 {
		t.Error(f)
	}
}

func TestRandomLossIsNotRateLimiting(t *testing.T) {
	random, mistaken := rand.New(rand.NewPCG(1, 2)), 0
	for range 100 {
		s, drop := newScript(t, 1), func(r *trace.Responder) *trace.Responder { return unless(random.IntN(5) == 0, r) }
		for range 100 {
			s.play(named("a", 1), drop(named("b", 1)), drop(named("c", 1)), drop(named("d", 1)), drop(arrival(1)))
		}
		if len(s.Report().Findings) > 0 {
			mistaken++
		}
	}
	if mistaken > 2 {
		t.Errorf("%d of 100 runs", mistaken)
	}
}

func TestLossIsChargedToTheBranchThatHasIt(t *testing.T) {
	s := newScript(t, 2)
	for i := range 20 {
		s.play(named("a", 1), named("b", 1), arrival(1))
		s.play(named("a", 1), unless(i >= 10, named("c", 1)), unless(i >= 10, arrival(1)))
	}
	s.wantRows(t, "1 a 0 0", "2 b 0 0", "2 c 50 0", "3 192.0.2.99 25 0")
	s.wantLog(t, "flow 2: outage: probes get as far as hop 1, a")
}

func TestPathChanges(t *testing.T) {
	s := newScript(t, 1)
	leaving := func(by string) *trace.Responder {
		r := named("a", 1)
		r.Extensions.Outgoing.Name = icmpext.NameOf(by)
		return r
	}
	bare := named("a", 1)
	bare.Extensions = icmpext.Extensions{}
	s.play(leaving("swp1"), named("b", 1), named("d", 1), arrival(1))
	s.play(leaving("swp2"), named("b", 1), named("d", 1), arrival(1))
	s.play(bare, nil, named("d", 1), arrival(1))
	s.play(leaving("swp2"), named("c", 1), arrival(1))
	s.wantLog(t, "path changed at hop 1: a leaves by swp2, not swp1", "path changed at hop 2: b is now c, and at 1 later hop")
	s.wantRows(t, "1 a 0 0", "2 c 0 0", "2 b 0 33.333 former", "3 192.0.2.99 0 0", "3 d 0 0 former")
	s.reset(time.Now())
	s.wantRows(t, "1 a 0 0", "2 c 0 0", "3 192.0.2.99 0 0")
	s.wantLog(t)
}

func TestARestlessPathDoesNotFillTheLog(t *testing.T) {
	s := newScript(t, 1)
	for i := range 200 {
		s.play(named([]string{"a", "b"}[i%2], 1), arrival(1))
	}
	if e := s.Report().Events; len(e) != burst || !strings.Contains(e[burst-1].Message, "keeps changing") {
		t.Error(e)
	}
}

func TestOutage(t *testing.T) {
	s, noRoute := newScript(t, 1), []trace.Finding{{Kind: trace.NoRoute, TTL: 2, Message: "no route"}}
	healthy := func() { s.play(named("a", 1), named("b", 1), arrival(1)) }
	healthy()
	s.play(named("a", 1), nil, nil) // loss, but no outage
	healthy()
	s.playWith(noRoute, named("a", 1), nil, refusing("a"))
	for range 5 {
		s.play(named("a", 1), nil, nil)
	}
	if r := s.Report(); !slices.Equal(r.Findings, noRoute) || !strings.HasPrefix(r.verdict(false), "OUTAGE") {
		t.Error(r.Findings, r.verdict(false))
	}
	healthy()
	s.wantLog(t, "no route", "outage: probes get as far as hop 1, a", "outage over after 6s (6 rounds)")
	if r := s.Report(); len(r.Findings) > 0 || r.Hops[2].Loss != 70 || len(r.Hops[2].Responders) != 1 {
		t.Error(r.Findings, r.Hops[2])
	}
}

func TestSilenceGetsOneLine(t *testing.T) {
	s := newScript(t, 1)
	for range 5 {
		s.play(named("a", 1), nil, nil, nil)
	}
	s.wantRows(t, "1 a 0 0", "2 * 100 0")
	s.wantLog(t)
}

// Each round brings a new address, and changes and outages keep coming.
func TestMemoryStaysFlat(t *testing.T) {
	s := newScript(t, 1)
	heapAfter := func(rounds int) int64 {
		for range rounds {
			n, stranger := s.played, named("x", 1)
			stranger.Address, stranger.Extensions = netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), icmpext.Extensions{}
			s.play(named("a", float64(n%50)), stranger, unless(n%10 > 5, arrival(2)))
		}
		s.names.Wait()
		runtime.GC()
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	early := heapAfter(10_000)
	// Eight bytes a round would be more than the margin.
	if late := heapAfter(30_000); late-early > 200_000 {
		t.Errorf("the heap grew from %d to %d bytes", early, late)
	}
	if r := s.Report(); r.Hops[0].Sent != 40_000 || r.Hops[0].Mean != 24.5 || len(r.Events) != maxEvents || r.EventsDropped == 0 {
		t.Errorf("%+v, with %d events", r.Hops[0].Stats, len(r.Events))
	}
}
