package serve_test

import (
	"encoding/json"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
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
func compare(b *testing.B, rounds int, unit string, plain, served func() float64) {
	figures := map[string][]float64{}
	for b.Loop() {
		for range rounds {
			without, with := plain(), served()
			for name, value := range map[string]float64{"kernel-" + unit: without, "daemon-" + unit: with, "ratio": with / without} {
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
			plain, served := twins(b)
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

// BenchmarkForwarding has iperf3 send from a through b to c.
func BenchmarkForwarding(b *testing.B) {
	testenv.NeedProgram(b, "iperf3")
	for name, flags := range map[string]string{"TCP": "-n 400M", "UDP": "-u -b 0 -l 32 -k 30K"} {
		b.Run(name, func(b *testing.B) {
			megabits := func(l *labtest.Lab) func() float64 {
				server := exec.Command("iperf3", "-s")
				if err := l.Node("c").Start(server); err != nil {
					b.Fatal(err)
				}
				b.Cleanup(func() { _, _ = server.Process.Kill(), server.Wait() })
				return func() float64 {
					l.Sh("c", "until ss -Hltn | grep -q 5201; do sleep 0.01; done")
					var report struct {
						End struct {
							Sent struct {
								Rate float64 `json:"bits_per_second"`
							} `json:"sum_sent"`
						}
					}
					if out := l.Sh("a", "iperf3 -J -c 10.3.0.2 "+flags); json.Unmarshal([]byte(out), &report) != nil || report.End.Sent.Rate == 0 {
						b.Fatal(out)
					}
					return report.End.Sent.Rate / 1e6
				}
			}
			plain, served := twins(b)
			compare(b, 61, "Mbit/s", megabits(plain), megabits(served))
		})
	}
}

// BenchmarkBareForwarding is the worst case, in which little but forwarding is
// timed: small packets are sent in bursts, and dropped as soon as they have left b.
func BenchmarkBareForwarding(b *testing.B) {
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
			compare(b, 101, "pps", timed(sender(plain)), timed(sender(served)))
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
