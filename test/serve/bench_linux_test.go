package serve_test

import (
	"slices"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

func withDaemon(l *labtest.Lab) { l.Serve("b", lifted) }

// twins builds the diamond twice, and changes the second.
func twins(b *testing.B, change func(*labtest.Lab)) (plain, served *labtest.Lab) {
	network := labtest.Load(b, "diamond")
	network.Serve = ""
	plain, served = labtest.Start(b, network), labtest.Start(b, network)
	change(served)
	return plain, served
}

// compare runs the two by turns, so that both meet the same noise, and reports
// the medians of their rates and of the ratio.
func compare(b *testing.B, rounds int, unit string, plain, served func() float64) {
	figures := map[string][]float64{}
	for b.Loop() {
		for range rounds {
			without, with := plain(), served()
			for name, value := range map[string]float64{"without-" + unit: without, "with-" + unit: with, "ratio": with / without} {
				figures[name] = append(figures[name], value)
			}
		}
	}
	for unit, values := range figures {
		b.ReportMetric(slices.Sorted(slices.Values(values))[len(values)/2], unit)
	}
}

const bursts = 200

// timed returns the packets a second of a function that sends that many bursts.
func timed(f func()) func() float64 {
	return func() float64 {
		begun := time.Now()
		f()
		return bursts * burst / time.Since(begun).Seconds()
	}
}

var families = map[string]string{"IPv4": targets[0], "IPv6": targets[1]}

func BenchmarkAnswering(b *testing.B) {
	for name, target := range families {
		b.Run(name, func(b *testing.B) {
			plain, served := twins(b, withDaemon)
			plain.Trace("a", target) // resolves the neighbours
			served.Trace("a", target)
			kernel, daemon := newGenerator(b, plain, target, 1), newGenerator(b, served, target, 1)
			compare(b, 101, "pps", timed(func() { kernel.exchange(b, bursts) }), timed(func() {
				if n := daemon.exchange(b, bursts); n != bursts*burst {
					b.Fatalf("only %d replies were the daemon's", n)
				}
			}))
			b.ReportMetric(allocationsPerReply(b, served, daemon, 20*bursts), "allocs/reply")
		})
	}
}

func BenchmarkFullTable(b *testing.B) {
	const interfaces, routes = 1000, 1_000_000
	l, _ := twins(b, withDaemon)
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

// BenchmarkChangeAmongManyLinks times a probe that follows a change at once, on
// a router with 2,000 links and on one with four.
func BenchmarkChangeAmongManyLinks(b *testing.B) {
	changes := map[string][2]string{
		"address": {"ip addr add 10.255.0.2/32 dev swp1", "ip addr del 10.255.0.2/32 dev swp1"},
		"link":    {"ip link set swp1 mtu 1480", "ip link set swp1 mtu 1500"},
	}
	for name, change := range changes {
		b.Run(name, func(b *testing.B) {
			few, many := twins(b, func(l *labtest.Lab) { fill(b, l, 2000, 0) })
			replyTime := func(l *labtest.Lab) func() float64 {
				withDaemon(l)
				l.Trace("a", targets[0])
				g, turn := newGenerator(b, l, targets[0], 1), 0
				return func() float64 {
					l.Run("b", "sh", "-c", change[turn%2])
					turn++
					begun := time.Now()
					g.exchange(b, 1)
					return time.Since(begun).Seconds() * 1000
				}
			}
			compare(b, 41, "ms", replyTime(few), replyTime(many))
		})
	}
}
