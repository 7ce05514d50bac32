package silence_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/internal/view/watch"
	"github.com/whichhop/whichhop/trace"
)

func lossyLinks(r watch.Report) []trace.Finding {
	return slices.DeleteFunc(r.Findings, func(f trace.Finding) bool { return f.Kind != trace.LossyLink })
}

func TestAWatchNamesALossyLink(t *testing.T) {
	for seed := range uint64(3) {
		for _, c := range []struct {
			reveal   sim.Reveal
			loss     float64
			interval time.Duration
			want     string
		}{
			{sim.Everything, 0.1, time.Second, `r2-2 swp3 -> r3-2 swp2`},
			{sim.Everything, 0.5, 50 * ms, `r2-2 swp3 -> r3-2 swp2`},
			{plain, 0.2, 200 * ms, `10\.0\.3\.2 -> 10\.0\.8\.2`},
		} {
			t.Run(fmt.Sprint(seed, c), func(t *testing.T) {
				t.Parallel()
				n := sim.Tiers(seed, c.reveal, 1, 3, 2, 1)
				n.Node("r2-2").Toward(n.Node("r3-2")).Loss = c.loss
				r := watched(t, n, everyPath, c.interval, 100)
				wantFindings(t, lossyLinks(r), `lossy-link at 2: loss on `+c.want+`: \S+% \(\S+%\), \S+ of \S+ probes`)
			})
		}
	}
}

func TestAWatchBlamesNoLinkForOtherLoss(t *testing.T) {
	for name, change := range map[string]func(*sim.Network){
		"the way back":   func(n *sim.Network) { n.Node("r3-2").Toward(n.Node("r2-2")).Loss = 0.4 },
		"a common link":  func(n *sim.Network) { out(n, 4).Loss = 0.2 },
		"a router limit": func(n *sim.Network) { n.Node("r2-2").Limit = sim.LinuxLimit },
		"a target limit": func(n *sim.Network) { n.Node("f").Limit = sim.Limit{PerSecond: 5, Burst: 20} },
	} {
		for seed := range uint64(3) {
			n := sim.Tiers(seed, sim.Everything, 1, 3, 2, 1)
			change(n)
			if found := lossyLinks(watched(t, n, everyPath, 100*ms, 100)); len(found) > 0 {
				t.Errorf("%s, seed %d: %v", name, seed, found)
			}
		}
	}
}

func TestALossyLinkIsForgottenOnceMended(t *testing.T) {
	n := sim.Tiers(1, sim.Everything, 1, 2, 1)
	out(n, 2).Loss = 0.3
	n.After(2*time.Minute, func() { out(n, 2).Loss = 0 })
	r := watched(t, n, everyPath, time.Second, 200)
	if len(events(r, watch.Found)) == 0 || r.Findings != nil {
		t.Errorf("logged %v, and still shows %v", r.Events, r.Findings)
	}
}

// The watch's own tests spend all that the target has to spare, yet it answers every round that gets there.
func TestALimitThatKeepsUpWithTheRoundsHidesNoLoss(t *testing.T) {
	for seed := range uint64(12) {
		n := sim.Tiers(seed, sim.Everything, 1, 2, 1)
		n.Node("f").Limit, out(n, 2).Loss = sim.LinuxLimit, 0.2
		r := watched(t, n, everyPath, time.Second, 200)
		if r.Loss < 4 || r.Loss > 15 || r.RateLimited != 0 || r.Findings != nil {
			t.Errorf("seed %d: %g%% lost, %g%% rate-limited, %v", seed, r.Loss, r.RateLimited, r.Findings)
		}
	}
}

func TestLossBeforeALimitedTargetIsNotDenied(t *testing.T) {
	var said string
	for seed := range uint64(6) {
		n := sim.Tiers(seed, plain, 1, 1, 1)
		n.Node("f").Limit, out(n, 1).Loss = sim.LinuxLimit, 0.1
		said += fmt.Sprint(watched(t, n, trace.Options{}, 500*ms, 200).Findings)
	}
	if strings.Contains(said, "not path loss") || !strings.Contains(said, "would hide any path loss") {
		t.Error(said)
	}
}
