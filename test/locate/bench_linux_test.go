package locate_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// BenchmarkFiftyCables reports the median probes that it takes to name one cable between two tiers, and clear the others.
func BenchmarkFiftyCables(b *testing.B) {
	for _, percent := range []float64{1, 0.1} {
		b.Run(fmt.Sprint(percent, "%"), func(b *testing.B) {
			l := broken(b, labtest.Load(b, "fabric"), "spine-2", "swp4", lab.Fault{LossPercent: percent})
			var probes []int
			missed := 0
			for b.Loop() {
				var r locate.Result
				l.Do("a", func() (err error) {
					o := locate.Options{LossPercent: percent, Time: 5 * time.Minute, Rate: int(locate.DefaultRate / percent)}
					r, err = locate.Run(b.Context(), []trace.Target{{Address: netip.MustParseAddr(target4)}}, o)
					return err
				})
				if probes = append(probes, r.ProbesSent); len(r.Faults) != 1 || len(r.Faults[0].Links) != 1 || r.Faults[0].Links[0].Label != cable {
					missed++
				}
			}
			slices.Sort(probes)
			b.ReportMetric(float64(probes[len(probes)/2]), "probes")
			b.ReportMetric(float64(missed), "missed")
		})
	}
}
