// Package demo_test runs demo and lab as their users do.
package demo_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const root, nobody = 0, 65534

func as(t *testing.T, user uint32, program string, args ...string) *exec.Cmd {
	t.Helper()
	labtest.NeedRoot(t)
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Stderr = "/", t.Output()
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}, Setpgid: true}
	return cmd
}

func output(t *testing.T, user uint32, args ...string) string {
	t.Helper()
	if as(t, user, "unshare", "--map-root-user", "--net", "true").Run() != nil {
		testenv.Skip(t, "this system forbids user namespaces")
	}
	out, err := as(t, user, labtest.Program, args...).Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", args, err, out)
	}
	return string(out)
}

func TestEveryDemo(t *testing.T) {
	shows := map[string]string{
		"diamond": "swp1 -> swp2  next hop 10.", "unnumbered": "swp2 via fe80::3 -> spine swp2", "fan": "11 nodes, 17 links",
		"overlay": "underlay u1 192.0.2.2  swp1 -> swp2", "broken-overlay": "underlay node 192.0.2.6 reports",
		"clos": "10 nodes, 17 links", "dead-branch": "next hop 10.4.0.2 on swp3 does not answer ARP",
		"small-mtu": "narrows before hop 3", "fabric": "loss on spine-2 swp4 -> core-3 swp2: ",
		"probe": "Interface active, with no IPv4 or IPv6 running",
	}
	for _, user := range []uint32{root, nobody} {
		for _, name := range lab.Names() {
			t.Run(fmt.Sprint(name, " as ", user), func(t *testing.T) {
				t.Parallel()
				out := output(t, user, "demo", name)
				if shows[name] == "" || !strings.Contains(out, shows[name]) || strings.Contains(out, "\x1b") {
					t.Errorf("want %q, and no colour:\n%s", shows[name], out)
				}
				for line := range strings.Lines(out) {
					if len([]rune(line)) > 81 {
						t.Errorf("over 80 columns: %s", line)
					}
				}
			})
		}
	}
}

// traces runs a script of traces as an ordinary user.
func traces(t *testing.T, network, script string) (results []trace.Result) {
	t.Helper()
	for line := range strings.Lines(output(t, nobody, "lab", network, "--", "sh", "-c", script)) {
		var r trace.Result
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			t.Fatal(err)
		}
		results = append(results, r)
	}
	return results
}

func TestWithoutRootRightOrAbsent(t *testing.T) {
	results := traces(t, "diamond", "whichhop trace -nq1 --format json $(yes 10.2.0.2 fd00:2::2 | head -100)")
	named := 0
	for _, r := range results {
		for i := range 3 {
			if hop, next := r.Hops[i].Responders[0].Extensions.NextHop, r.Hops[i+1].Responders[0]; !hop.IsZero() {
				if named++; i != 1 && hop.Address != next.Address {
					t.Errorf("hop %d named %s, and %s answered", i+1, hop.Address, next.Address)
				}
			}
		}
	}
	if len(results) != 200 || named == 0 {
		t.Errorf("%d traces named %d next hops", len(results), named)
	}
}

func TestUnnumberedCablesAreToldApart(t *testing.T) {
	seen := map[string]bool{}
	for _, r := range traces(t, "unnumbered", "whichhop trace -nq1 --format json $(yes 10.2.0.2 | head -40)") {
		leaf, spine := r.Hops[0].Responders[0], r.Hops[1].Responders[0]
		if leaf.Extensions.Outgoing.Name != spine.Extensions.Incoming.Name {
			t.Errorf("a flow left by %s and arrived on %s", leaf.Extensions.Outgoing.Name, spine.Extensions.Incoming.Name)
		}
		seen[fmt.Sprint(spine.Address, spine.Extensions.Incoming.Name)] = true
	}
	if len(seen) != 2 || !seen["10.255.0.2 swp1"] || !seen["10.255.0.2 swp2"] {
		t.Error(seen)
	}
}

func TestNothingIsLeft(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		// Every process of the lab inherits this pipe, which ends when the last has.
		r, w, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		cmd := as(t, root, labtest.Program, "lab", "diamond", "--", "sh", "-c", "echo up; exec sleep 600")
		cmd.Stdout, cmd.ExtraFiles = w, []*os.File{w, w}
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		w.Close()
		line, _ := bufio.NewReader(r).ReadString('\n')
		if err := syscall.Kill(-cmd.Process.Pid, signal); err != nil || line != "up\n" {
			t.Fatal(line, err)
		}
		if err := r.SetDeadline(time.Now().Add(30 * time.Second)); err != nil {
			t.Fatal(err)
		}
		if _, err := io.ReadAll(r); err != nil || cmd.Wait() == nil {
			t.Errorf("after %v: %v", signal, err)
		}
	}
}

func TestFailuresAreOneLine(t *testing.T) {
	unprivileged := "setpriv --bounding-set -all --inh-caps -all whichhop "
	for command, want := range map[string]string{
		"whichhop trace nowhere.invalid":                                      `"nowhere.invalid"`,
		"whichhop demo nothing":                                               "choose from broken-overlay,",
		"whichhop lab on x -- true":                                           "choose from a, b, c,",
		"whichhop lab break b eth9":                                           "choose from swp1, swp2, swp3",
		"whichhop lab break b swp2 --loss 101":                                "from 0 to 100",
		"WHICHHOP_LAB= whichhop lab mend":                                     "only inside a lab",
		"echo 'tiers = [[\"b\"]]\nserve = \"x=1\"' | whichhop lab /dev/stdin": `node b: "serve", line 1: `,
		unprivileged + "trace -T 10.2.0.2":                                    "need root or CAP_NET_RAW",
		unprivileged + "serve --config /dev/null":                             "run it as root",
		unprivileged + "demo":                                                 "run the same command as root with sudo",
	} {
		out := output(t, root, "lab", "diamond", "--", "sh", "-c", command+" 2>&1; echo $?")
		if !strings.Contains(out, want) || strings.Count(out, "\n") != 2 || !strings.HasSuffix(out, "\n2\n") {
			t.Errorf("%s: %s", command, out)
		}
	}
}
