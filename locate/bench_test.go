package locate_test

import (
	"fmt"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/locate"
)

// BenchmarkLargeFabric searches 2,050 links. Its time includes the simulator's, and so does its memory.
func BenchmarkLargeFabric(b *testing.B) {
	var (
		r    locate.Result
		peak uint64
		seed uint64
	)
	held := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	for b.Loop() {
		seed++
		n := sim.Tiers(seed, sim.Everything, 1, 32, 31, 32, 1)
		bad := cable(n, "r2-7", "r3-19")
		bad.Loss = 0.05
		runtime.GC()
		r = search(b, n, locate.Options{LossPercent: 5, Time: 10 * time.Minute, Rate: 5000, OnProgress: func(p locate.Progress) {
			if p.ProbesSent%16 == 0 {
				metrics.Read(held)
				peak = max(peak, held[0].Value.Uint64()-held[1].Value.Uint64())
			}
		}})
		if len(r.Faults) != 1 || !names(r.Faults[0], broken{bad, locate.Loss}) || !r.Conclusive {
			b.Fatal(fmt.Sprint(len(r.Links), " links: ", words(r)))
		}
	}
	b.ReportMetric(float64(len(r.Links)), "links")
	b.ReportMetric(float64(r.ProbesSent), "probes")
	b.ReportMetric(r.Seconds, "network-s")
	b.ReportMetric(float64(peak)/1e6, "peak-MB")
}
