package serve_test

import (
	"encoding/json"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

// withEmptyHooks costs what the kernel charges for the daemon's two hooks, whatever their rules.
func withEmptyHooks(l *labtest.Lab) {
	l.Sh("b", "nft 'table inet empty { chain a { type filter hook prerouting priority 0; }; chain b { type filter hook forward priority 0; }; }'")
}

// eachCost runs f for each case: with the daemon and with empty hooks against
// the kernel alone, and with the daemon against empty hooks.
func eachCost(b *testing.B, cases map[string]string, f func(b *testing.B, value string, plain, served *labtest.Lab)) {
	testenv.NeedProgram(b, "nft")
	alone := func(*labtest.Lab) {}
	for name, value := range cases {
		for cost, changes := range map[string][2]func(*labtest.Lab){
			"daemon": {alone, withDaemon}, "empty-hooks": {alone, withEmptyHooks}, "daemon-to-empty-hooks": {withEmptyHooks, withDaemon},
		} {
			b.Run(name+"/"+cost, func(b *testing.B) {
				plain, served := twins(b, changes[1])
				changes[0](plain)
				f(b, value, plain, served)
			})
		}
	}
}

// BenchmarkForwarding has iperf3 send from a through b to c.
func BenchmarkForwarding(b *testing.B) {
	testenv.NeedProgram(b, "iperf3")
	eachCost(b, map[string]string{"TCP": "-n 400M", "UDP": "-u -b 0 -l 32 -k 30K"}, func(b *testing.B, flags string, plain, served *labtest.Lab) {
		compare(b, 61, "Mbit/s", megabits(b, plain, flags), megabits(b, served, flags))
	})
}

func megabits(b *testing.B, l *labtest.Lab, flags string) func() float64 {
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

// BenchmarkBareForwarding is the worst case, in which little but forwarding is
// timed: small packets are sent in bursts, and dropped as soon as they have left b.
func BenchmarkBareForwarding(b *testing.B) {
	eachCost(b, families, func(b *testing.B, target string, plain, served *labtest.Lab) {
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
