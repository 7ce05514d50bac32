package multipath_test

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// BenchmarkBesideScamper reports the median of our traces, beside one of
// scamper's, which takes seconds and sends the same number of probes each time.
func BenchmarkBesideScamper(b *testing.B) {
	for _, width := range []int{2, 4, 8, 16} {
		b.Run(fmt.Sprint("fan", width), func(b *testing.B) {
			l := labtest.Start(b, fan(width))
			var ours, theirs samples
			theirs.take(func() int {
				out := l.Run("a", "scamper", "-O", "text", "-I", "tracelb -c 99 -W 15 "+targets[0])
				count := regexp.MustCompile(`(\d+) probes`).FindStringSubmatch(out.Stdout)
				if out.Status != 0 || count == nil {
					b.Fatalf("scamper: %+v", out)
				}
				n, _ := strconv.Atoi(count[1])
				return n
			})
			for b.Loop() {
				ours.take(func() int { return l.Trace("a", "--multipath", targets[0]).ProbesSent })
			}
			b.ReportMetric(median(ours.probes), "probes")
			b.ReportMetric(median(theirs.probes), "scamper-probes")
			b.ReportMetric(median(ours.probes)/median(theirs.probes), "probe-ratio")
			b.ReportMetric(median(ours.seconds)/median(theirs.seconds), "time-ratio")
		})
	}
}

type samples struct{ probes, seconds []float64 }

func (s *samples) take(run func() int) {
	start := time.Now()
	s.probes = append(s.probes, float64(run()))
	s.seconds = append(s.seconds, time.Since(start).Seconds())
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
