package watch

import (
	"encoding/json"
	"math"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/whichhop/whichhop/icmpext"
)

func saveAndLoad(t *testing.T, r Report) Report {
	t.Helper()
	text, err := json.Marshal(r)
	if err == nil {
		r, err = Load(text)
	}
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestASavedWatchPrintsAsItDid(t *testing.T) {
	s := newScript(t, 1)
	for n := range 40 {
		middle := named("c", 2)
		if n > 10 {
			middle = named("d", float64(n))
		}
		s.play(unless(n%2 == 1, named("b", 1)), middle, nil, unless(n > 30, arrival(float64(n))))
	}
	printed := func(r Report) string {
		var text strings.Builder
		if r.WriteText(&text, true) != nil || r.WriteCSV(&text, true) != nil {
			t.Fatal("cannot print")
		}
		return text.String()
	}
	want := printed(s.Report())
	if diff := cmp.Diff(want, printed(saveAndLoad(t, s.Report()))); diff != "" {
		t.Error(diff)
	}
	for _, shown := range []string{"former path", "rate-limited", "* no reply", "OUTAGE"} {
		if !strings.Contains(want, shown) {
			t.Errorf("no %q in\n%s", shown, want)
		}
	}
}

func TestASavedRouterPoolsItsWays(t *testing.T) {
	s := newScript(t, 3)
	for n := range 30 {
		r := named([]string{"c", "c", "d"}[n%3], float64(n*n%17+1))
		r.Extensions.Outgoing.Name = icmpext.NameOf([]string{"swp1", "swp2", "swp1"}[n%3])
		s.play(r, arrival(20))
	}
	want, got := s.Report().rows[0], saveAndLoad(t, s.Report()).rows[0]
	if len(got.responders) != 2 || got.Sent != want.Sent || got.Best != want.Best || got.Worst != want.Worst ||
		math.Abs(got.Mean-want.Mean) > 0.01 || math.Abs(got.StdDev-want.StdDev) > 0.01 || want.StdDev == 0 {
		t.Errorf("got %+v, want %+v", got.Stats, want.Stats)
	}
}
