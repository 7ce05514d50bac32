package decode_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

// BenchmarkBesidePeers reads 100,000 of a lab router's Time Exceeded messages,
// and then a gigabyte of them through a pipe.
func BenchmarkBesidePeers(b *testing.B) {
	testenv.NeedProgram(b, "tcpdump", "tshark")
	network := labtest.Load(b, "diamond")
	network.Serve = "[[rule]]\nfrom = ['10.0.0.0/8']\nreveal = ['node', 'incoming', 'outgoing', 'next-hop']"
	l := labtest.Start(b, network)
	frames := l.Capture("a", "eth0", func() { l.Trace("a", "-q1", "-m1", "10.2.0.2") })
	reply := slices.MaxFunc(frames, func(x, y []byte) int { return len(x) - len(y) })
	content, file := pcap(1, slices.Repeat([][]byte{reply}, 100_000)...), filepath.Join(b.TempDir(), "errors.pcap")
	if err := os.WriteFile(file, content, 0o600); err != nil {
		b.Fatal(err)
	}
	seconds := func(name string, args ...string) float64 {
		start := time.Now()
		if err := exec.Command(name, append(args, file)...).Run(); err != nil {
			b.Fatal(name, err)
		}
		return time.Since(start).Seconds()
	}
	for b.Loop() {
		b.ReportMetric(seconds("tcpdump", "-nvv", "-r")/seconds(labtest.Program, "decode"), "x-tcpdump")
		b.ReportMetric(seconds("tshark", "-n", "-T", "json", "-r")/seconds(labtest.Program, "decode", "--format", "json"), "x-tshark")
	}

	cmd := exec.Command(labtest.Program, "decode", "-")
	in, _ := cmd.StdinPipe()
	err := cmd.Start()
	for sent := 0; err == nil && sent < 1<<30; sent += len(content) {
		_, err = in.Write(content[min(sent, 24):])
	}
	if err != nil {
		b.Fatal(err)
	}
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(cmd.Process.Pid) + "/status")
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	kilobytes, _ := strconv.ParseFloat(strings.Fields(peak)[0], 64)
	if in.Close(); cmd.Wait() != nil {
		b.Fatal("decode failed")
	}
	b.ReportMetric(kilobytes/1024, "peak-MB")
}
