package serve_test

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/labtest"
)

// twins builds the diamond twice, and starts the daemon on b in the second.
func twins(b *testing.B) (plain, served *labtest.Lab) {
	network := labtest.Load(b, "diamond")
	network.Serve = ""
	plain, served = labtest.Start(b, network), labtest.Start(b, network)
	served.Serve("b", lifted)
	return plain, served
}

// compare runs the two by turns, so that both meet the same noise, and reports
// the medians of their rates and of the ratio.
func compare(b *testing.B, packets int, plain, served func()) {
	rate := func(f func()) float64 {
		begun := time.Now()
		f()
		return float64(packets) / time.Since(begun).Seconds()
	}
	figures := map[string][]float64{}
	for b.Loop() {
		for range 51 {
			without, with := rate(plain), rate(served)
			for unit, value := range map[string]float64{"kernel-pps": without, "daemon-pps": with, "ratio": with / without} {
				figures[unit] = append(figures[unit], value)
			}
		}
	}
	for unit, values := range figures {
		b.ReportMetric(slices.Sorted(slices.Values(values))[len(values)/2], unit)
	}
}

var families = map[string]string{"IPv4": targets[0], "IPv6": targets[1]}

func BenchmarkAnswering(b *testing.B) {
	const bursts = 200
	for name, target := range families {
		b.Run(name, func(b *testing.B) {
			plain, served := twins(b)
			plain.Trace("a", target) // resolves the neighbours
			served.Trace("a", target)
			kernel, daemon := newGenerator(b, plain, target, 1), newGenerator(b, served, target, 1)
			compare(b, bursts*burst, func() { kernel.exchange(b, bursts) }, func() {
				if n := daemon.exchange(b, bursts); n != bursts*burst {
					b.Fatalf("only %d replies were the daemon's", n)
				}
			})
			b.ReportMetric(allocationsPerReply(b, served, daemon, 20*bursts), "allocs/reply")
		})
	}
}

// BenchmarkForwarding times a sender whose system calls carry each packet
// through b, to neighbours that drop it at once.
func BenchmarkForwarding(b *testing.B) {
	const bursts = 200
	for name, target := range families {
		b.Run(name, func(b *testing.B) {
			plain, served := twins(b)
			sent := 0
			sender := func(l *labtest.Lab) func() {
				l.Trace("a", "--multipath", target)
				for _, next := range []string{"c", "d"} {
					l.Sh(next, "ip route replace blackhole 10.2.0.0/24; ip route add blackhole fd00:2::/65")
				}
				g := newGenerator(b, l, target, 64)
				return func() {
					sent += bursts * burst
					for range bursts {
						g.send(b)
					}
				}
			}
			compare(b, bursts*burst, sender(plain), sender(served))
			forwarded := 0
			for _, count := range strings.Fields(served.Sh("b", "awk '/swp[23]/ { print $11 }' /proc/net/dev")) {
				n, _ := strconv.Atoi(count)
				forwarded += n
			}
			if forwarded < sent/2 {
				b.Fatalf("b forwarded %d of %d packets", forwarded, sent/2)
			}
		})
	}
}

func BenchmarkFullTable(b *testing.B) {
	const interfaces, routes = 1000, 1_000_000
	l, _ := twins(b)
	fill(b, l, interfaces, routes)
	var slowest time.Duration
	var peak float64
	for b.Loop() {
		begun := time.Now()
		d := l.Serve("b", lifted)
		slowest = max(slowest, time.Since(begun))
		checkUnderChurn(b, l, routes)
		peak = max(peak, peakMegabytes(b, d))
	}
	b.ReportMetric(slowest.Seconds(), "ready-s")
	b.ReportMetric(peak, "peak-MB")
}
