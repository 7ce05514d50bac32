package bulk_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

// BenchmarkBesideScamper traces five-hop IPv4 targets through four kernel
// routers that have no ICMP limits and no daemon:
//
//	go test ./test/bulk -run '^$' -bench BesideScamper -benchtime 1x
//
// Both tools read the same file, send one UDP probe a hop on one flow, and write
// JSON to a file. Each has its top rate: 10,000 a second for scamper, with no
// limit on its window. Times are those of the whole process, on the wall clock,
// and the routers' work is done on the sender's core. It fails if whichhop loses
// or mistakes a hop, or if scamper does not complete every trace.
//
//	speedup    scamper's time over ours, for 20,000 targets
//	peak-MB    our highest resident set, by GNU time, over both sizes
//	scale-10x  our time for 200,000 targets over that for 20,000
func BenchmarkBesideScamper(b *testing.B) {
	testenv.NeedProgram(b, "scamper", gnuTime)
	l := chain(b, "")
	few, many := addresses(far4, 20_000), addresses(far4, 200_000)
	var scamper, small, large, peak float64
	ours := func(targets []string) float64 {
		run := measure(b, l, labtest.Program, bulkArgs(listFile(b, targets...), "-q1", "--rate", "1000000")...)
		checkWhole(b, strings.NewReader(run.output), targets, 1)
		peak = max(peak, run.megabytes)
		return run.seconds
	}
	for b.Loop() {
		run := measure(b, l, "scamper", "-p", "10000", "-w", "0", "-O", "json", "-c", "trace -P udp-paris -q 1", "-f", listFile(b, few...))
		if n := strings.Count(run.output, `"stop_reason":"COMPLETED"`); n != len(few) {
			b.Fatalf("scamper completed %d of %d traces, so its time means nothing: is the machine busy?", n, len(few))
		}
		scamper += run.seconds
		small += ours(few)
		large += ours(many)
	}
	b.ReportMetric(scamper/float64(b.N), "scamper-s")
	b.ReportMetric(small/float64(b.N), "whichhop-s")
	b.ReportMetric(scamper/small, "speedup")
	b.ReportMetric(peak, "peak-MB")
	b.ReportMetric(large/small, "scale-10x")
}

// gnuTime measures memory, since the rusage of a child of this process starts
// from this process's own peak.
const gnuTime = "/usr/bin/time"

type measured struct {
	output             string
	seconds, megabytes float64
}

func measure(b *testing.B, l *labtest.Lab, program string, args ...string) measured {
	b.Helper()
	out, err := os.Create(filepath.Join(b.TempDir(), "out"))
	if err != nil {
		b.Fatal(err)
	}
	defer out.Close()
	var stderr strings.Builder
	cmd := exec.CommandContext(b.Context(), gnuTime, append([]string{"-f", "%M", program}, args...)...)
	cmd.Stdout, cmd.Stderr = out, &stderr
	start := time.Now()
	err = l.Node("a").Run(cmd)
	seconds := time.Since(start).Seconds()
	kibibytes, parseErr := strconv.ParseFloat(strings.TrimSpace(stderr.String()), 64)
	if err != nil || parseErr != nil {
		b.Fatalf("%s: %v\n%s", program, err, &stderr)
	}
	output, err := os.ReadFile(out.Name())
	if err != nil {
		b.Fatal(err)
	}
	return measured{string(output), seconds, kibibytes * 1024 / 1e6}
}
