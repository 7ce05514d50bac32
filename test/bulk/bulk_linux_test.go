package bulk_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
	"github.com/whichhop/whichhop/internal/token"
	"github.com/whichhop/whichhop/trace"
)

const revealAll = `
[limits]
per_source_per_second = 1000

[[rule]]
from = ["10.0.0.0/8", "fd00::/8"]
reveal = ["node", "incoming", "outgoing", "next-hop", "multipath"]
`

// patient keeps a busy machine from passing for loss.
const patient = "-w20,0,0"

// bothFamilies gives more targets than may be under way at once.
func bothFamilies() []string {
	list := addresses(far4, 1100)
	for i, six := range addresses(far6, owned6) {
		list = slices.Insert(list, 2*i, six)
	}
	return list
}

func TestEveryHopOfEveryTarget(t *testing.T) {
	t.Parallel()
	l := chain(t, "")
	targets := bothFamilies()
	targets = append(targets, slices.Repeat(targets[:2], 20)...)
	file := listFile(t, targets...)
	for _, flags := range [][]string{nil, {"-I"}, {"-T"}, {"--sport", "40000"}} {
		out := l.Run("a", labtest.Program, bulkArgs(file, append(flags, "-q2", patient, "--rate", "1000000")...)...)
		if out.Status != 0 || out.Stderr != "" {
			t.Fatalf("%v: status %d: %.500s", flags, out.Status, out.Stderr)
		}
		checkWhole(t, strings.NewReader(out.Stdout), targets, 2)
	}
}

func TestWithoutRoot(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "setpriv")
	l, targets := chain(t, ""), bothFamilies()
	asNobody := fmt.Sprintf("setpriv --reuid 65534 --regid 65534 --clear-groups %s %s <%s", labtest.Program,
		strings.Join(bulkArgs("-", patient, "--rate", "1000000"), " "), listFile(t, targets...))
	checkWhole(t, strings.NewReader(l.Sh("a", asNobody)), targets, 3)
	if out := l.Run("a", "sh", "-c", asNobody+" -T"); out.Status != 2 || strings.Count(out.Stderr, "\n") != 1 || !strings.Contains(out.Stderr, "CAP_NET_RAW") {
		t.Errorf("TCP without root: %.500v", out)
	}
}

// TestSameAsOneByOne compares all but the times, on healthy and faulty paths.
func TestSameAsOneByOne(t *testing.T) {
	t.Parallel()
	key := filepath.Join(t.TempDir(), "key")
	if err := token.WriteKey(key); err != nil {
		t.Fatal(err)
	}
	l := chain(t, revealAll)
	l.Serve("b", revealAll+fmt.Sprintf("token_file = %q\n", key))
	l.Sh("d", "ip route add prohibit 10.64.1.1; ip route add 10.64.1.2 via 10.4.0.1")
	targets := []string{"10.64.0.1", "fd64::1", "10.64.1.1", "10.64.1.2", "localhost"}
	timeless := cmp.Transformer("times", func(ms []float64) int { return len(ms) })
	for _, flags := range [][]string{{}, {"-I", "-f2"}, {"--token-file", key, "-p", "53", "-t", "32", "-i", "eth0", "-F", "-z0.01"}} {
		if slices.Contains(flags, "eth0") {
			targets = targets[:2] // the refusals of a kernel are limited, and loopback is not on eth0
		}
		flags = append(flags, "-q1", "-N1", "-m8", patient)
		out := l.Run("a", labtest.Program, bulkArgs(listFile(t, targets...), flags...)...)
		got := slices.Collect(results(t, strings.NewReader(out.Stdout)))
		if len(got) != len(targets) {
			t.Fatalf("%v: %+v", flags, out)
		}
		status := 0
		for _, r := range got {
			want := l.Trace("a", append(flags, r.Target.Name)...)
			if diff := cmp.Diff(want, r, timeless, cmpopts.IgnoreFields(want, "Started"), cmp.Exporter(func(reflect.Type) bool { return true })); diff != "" {
				t.Errorf("%v %s: %s", flags, r.Target.Name, diff)
			}
			if faulty := strings.HasPrefix(r.Target.Name, "10.64.1."); faulty == (len(r.Findings) == 0) {
				t.Errorf("%v %s: findings %v", flags, r.Target.Name, r.Findings)
			} else if faulty {
				status = 1
			}
			if slices.Contains(flags, key) && r.Hops[0].Responders[0].Extensions.Node.Name.String() != "b" {
				t.Errorf("b did not accept the token for %s", r.Target.Name)
			}
		}
		if out.Status != status {
			t.Errorf("%v: status %d, want %d", flags, out.Status, status)
		}
	}
}

// TestRewrittenProbes has d send errors that quote probes as c left them. With
// no connection tracking, nothing undoes the change.
func TestRewrittenProbes(t *testing.T) {
	t.Parallel()
	l := chain(t, "")
	l.Sh("c", `nft 'add table inet t; add chain inet t c { type filter hook forward priority 0; }
		add rule inet t c ip daddr 10.64.0.1 ip daddr set 10.64.0.2; add rule inet t c ip6 daddr fd64::1 ip6 dscp set 10'`)
	want := map[string][]trace.FindingKind{"10.64.0.1": {trace.NAT}, "10.64.0.2": nil, "fd64::1": {trace.DSCPChanged}}
	for _, protocol := range []string{"-U", "-I", "-T"} {
		got := map[string][]trace.FindingKind{}
		out := l.Run("a", labtest.Program, bulkArgs(listFile(t, "10.64.0.1", "10.64.0.2", "fd64::1"), protocol, "-m4", patient)...)
		for r := range results(t, strings.NewReader(out.Stdout)) {
			got[r.Target.Name] = nil
			for _, f := range r.Findings {
				got[r.Target.Name] = append(got[r.Target.Name], f.Kind)
			}
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("%s: %s\n%+v", protocol, diff, out)
		}
	}
}

func TestPacketLength(t *testing.T) {
	t.Parallel()
	l, targets := chain(t, ""), []string{"10.64.0.1", "fd64::1"}
	l.Sh("b", `nft 'add table inet t; add chain inet t c { type filter hook prerouting priority 0; }; add rule inet t c udp dport 33434 meta length != 1400 reject'`)
	checkWhole(t, strings.NewReader(l.Run("a", labtest.Program, bulkArgs(listFile(t, targets...), patient, "1400")...).Stdout), targets, 3)
}

func TestMultipath(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, labtest.Load(t, "diamond"))
	out := l.Run("a", labtest.Program, bulkArgs(listFile(t, "10.2.0.2", "fd00:2::2"), "--multipath", patient)...)
	got := slices.Collect(results(t, strings.NewReader(out.Stdout)))
	for _, r := range got {
		var names []string
		for _, n := range r.Graph.Nodes {
			names = append(names, n.Label())
		}
		if slices.Sort(names[1:3]); !r.Graph.Complete || !slices.Equal(names, []string{"b", "c", "d", "e", r.Target.Name}) {
			t.Errorf("%+v", r.Graph)
		}
	}
	if len(got) != 2 {
		t.Errorf("%+v", out)
	}
}

func TestBadLinesDoNotStopTheRest(t *testing.T) {
	t.Parallel()
	l := chain(t, "")
	file := listFile(t, "# ours", "10.64.0.1", "10.64.0.256", "", "nowhere.invalid", "224.0.0.1", "192.0.2.1", "fe80::1", "fe80::1%none", "fd64::1")
	for _, protocol := range []string{"-U", "-T"} {
		out := l.Run("a", labtest.Program, bulkArgs(file, protocol, patient)...)
		checkWhole(t, strings.NewReader(out.Stdout), []string{"10.64.0.1", "fd64::1"}, 3)
		for _, want := range []string{
			`line 3: "10.64.0.256" is neither`, "line 5: cannot resolve", "line 6: 224.0.0.1 is not the address of one host",
			"line 7: send to 192.0.2.1: network is unreachable", "line 8: fe80::1 is link-local", `line 9: zone "none"`,
		} {
			if !strings.Contains(out.Stderr, file+", "+want) {
				t.Errorf("%s: no %q in:\n%s", protocol, want, out.Stderr)
			}
		}
		if out.Status != 2 || strings.Count(out.Stderr, "\n") != 6 {
			t.Errorf("%s: status %d:\n%s", protocol, out.Status, out.Stderr)
		}
	}
}

func TestWrongCalls(t *testing.T) {
	t.Parallel()
	l, file := chain(t, ""), listFile(t, "10.64.0.1", "10.64.0.2")
	for want, args := range map[string][]string{
		"takes the place of hosts":  {"--targets", file, "10.64.0.1"},
		"--rate must be at least 1": {"--targets", file, "--rate", "0"},
		"from 1 to 1000000":         {"--targets", file, "--rate", "1000001"},
		"maximum TTL":               {"--targets", file, "-m", "256"},
		`interface "none"`:          {"--targets", file, "-i", "none", "-T"},
		"send from 10.9.9.9":        {"--targets", file, "-s", "10.9.9.9"},
		"--mtu does not work":       {"--targets", file, "--mtu"},
		"no such file":              {"--targets", file + "-not"},
		"is a directory":            {"--targets", filepath.Dir(file)},
		"lists no targets":          {"--targets", listFile(t, "# none")},
	} {
		out := l.Run("a", labtest.Program, append([]string{"trace"}, args...)...)
		if out.Status != 2 || out.Stdout != "" || strings.Count(out.Stderr, "\n") != 1 || !strings.Contains(out.Stderr, want) {
			t.Errorf("%v: want %q: %+v", args, want, out)
		}
	}
}

// TestRate has the first router count the probes. A busy machine can only make
// the run longer, which the test allows.
func TestRate(t *testing.T) {
	t.Parallel()
	l, targets := chain(t, ""), addresses(far4, 30)
	l.Sh("b", `nft 'add table ip t; add chain ip t c { type filter hook prerouting priority 0; }; add rule ip t c udp dport 33434 counter'`)
	start := time.Now()
	out := l.Run("a", labtest.Program, bulkArgs(listFile(t, targets...), "-q1", patient)...)
	took, sent := time.Since(start), 0
	var times []float64
	for r := range results(t, strings.NewReader(out.Stdout)) {
		sent += r.ProbesSent
		times = append(times, r.Hops[1].Responders[0].RTTMillis...)
	}
	checkWhole(t, strings.NewReader(out.Stdout), targets, 1)
	if counted := l.Sh("b", "nft list table ip t"); !strings.Contains(counted, fmt.Sprintf("packets %d ", sent)) {
		t.Errorf("the results own up to %d probes, and the router says:\n%s", sent, counted)
	}
	if allowed := took.Seconds()*trace.DefaultRate + 2; float64(sent) > allowed {
		t.Errorf("%d probes in %v", sent, took)
	}
	// Each probe waits at least 10 ms for its turn, which is no part of its trip.
	if quickest := slices.Min(times); quickest > 5 {
		t.Errorf("the quickest round trip is %v ms", quickest)
	}
}

func TestStreamsAndInterrupt(t *testing.T) {
	t.Parallel()
	l := chain(t, "")
	l.Sh("d", "ip route add blackhole 10.64.1.1")
	cmd := exec.CommandContext(t.Context(), labtest.Program, "trace", "--targets", "-", "-w600,0,0")
	stdin, _ := cmd.StdinPipe()
	stdout, _ := cmd.StdoutPipe()
	if err := l.Node("a").Start(cmd); err != nil {
		t.Fatal(err)
	}
	watchdog := time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() })
	defer watchdog.Stop()
	// The list stays open. Probes take turns, so once the second target is
	// reached, the first has been traced as far as it can be.
	fmt.Fprint(stdin, "10.64.1.1\n10.64.0.1\n")
	output := bufio.NewReader(stdout)
	for line := ""; line != "reached at hop 5\n"; {
		var err error
		if line, err = output.ReadString('\n'); err != nil {
			t.Fatal("no result while the list was open: ", err)
		}
	}
	_ = cmd.Process.Signal(os.Interrupt)
	rest, _ := io.ReadAll(output)
	_ = cmd.Wait()
	for _, want := range []string{"trace to 10.64.1.1", " 2  10.3.0.2", "interrupted\n"} {
		if !strings.Contains(string(rest), want) || cmd.ProcessState.ExitCode() != 1 {
			t.Errorf("%v, and no %q in:\n%s", cmd.ProcessState, want, rest)
		}
	}
}

func TestNamesAndProgressOnATerminal(t *testing.T) {
	t.Parallel()
	l := chain(t, "")
	command := fmt.Sprintf("NO_COLOR=1 %s trace --targets %s", labtest.Program, listFile(t, "127.0.0.1", "# two", "bad line"))
	screen := l.Run("a", "script", "-qc", command, os.DevNull).Stdout
	for _, want := range []string{"  0%  0 of 2 targets\r\x1b[K", " 50%  1 of 2 targets\r\x1b[K", "100%  2 of 2 targets\r\x1b[K", " 1  localhost  127.0.0.1"} {
		if !strings.Contains(screen, want) {
			t.Errorf("no %q in %q", want, screen)
		}
	}
}
