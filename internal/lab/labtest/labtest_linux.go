// Package labtest runs the built program, and its peers, in lab networks.
package labtest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/testenv"
	"github.com/whichhop/whichhop/trace"
)

// Program is the built whichhop, which any user may run. [Main] sets it.
var Program string

// ProgramVariable names a program that is built already, for a machine without Go.
const ProgramVariable = "WHICHHOP_TEST_PROGRAM"

// Main builds the program and runs the tests. Call it from TestMain.
func Main(m *testing.M) {
	if Program = os.Getenv(ProgramVariable); Program != "" {
		m.Run()
		return
	}
	dir, err := os.MkdirTemp("", "whichhop")
	if err == nil {
		defer os.RemoveAll(dir)
		err = os.Chmod(dir, 0o755)
	}
	if err != nil {
		panic(err)
	}
	Program = filepath.Join(dir, "whichhop")
	if out, err := exec.Command("go", "build", "-o", Program, "github.com/whichhop/whichhop/cmd/whichhop").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("building whichhop: %v\n%s", err, out))
	}
	m.Run()
}

// NeedRoot skips unless the test can make namespaces as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 || exec.Command("unshare", "--net", "--mount", "true").Run() != nil {
		testenv.Skip(t, "needs root, to make network namespaces")
	}
}

// Load returns a built-in network, for a test to change and [Start].
func Load(t testing.TB, name string) *lab.Network {
	t.Helper()
	network, err := lab.Load(name)
	if err != nil {
		t.Fatal(err)
	}
	return network
}

// Lab is a network that ends with its test.
type Lab struct {
	*lab.Lab
	t testing.TB
}

// Start builds a network.
func Start(t testing.TB, network *lab.Network) *Lab {
	t.Helper()
	NeedRoot(t)
	l, err := lab.Build(network, Program)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return &Lab{l, t}
}

// Output is what a command left behind.
type Output struct {
	Stdout, Stderr string
	Status         int
}

// Run runs a program on a node, for a minute at most.
func (l *Lab) Run(node, program string, args ...string) Output {
	l.t.Helper()
	testenv.NeedProgram(l.t, program)
	ctx, cancel := context.WithTimeout(l.t.Context(), time.Minute)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := l.Node(node).Run(cmd); cmd.ProcessState == nil || ctx.Err() != nil {
		l.t.Fatalf("%s on %s: %v", cmd, node, err)
	}
	return Output{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Sh runs a script that must succeed, such as ip and nft commands, and returns its output.
// It then waits for the node's daemon, as [Lab.Settle] does.
func (l *Lab) Sh(node, script string) string {
	l.t.Helper()
	for _, word := range strings.Fields(script) {
		if word == "ip" || word == "nft" {
			testenv.NeedProgram(l.t, word)
		}
	}
	out := l.Run(node, "sh", "-ec", script)
	if out.Status != 0 {
		l.t.Fatalf("%s on %s: %s", script, node, out.Stderr)
	}
	l.Settle(node)
	return out.Stdout
}

// Do runs a function that must succeed inside a node.
func (l *Lab) Do(node string, f func() error) {
	l.t.Helper()
	if err := l.Node(node).Do(f); err != nil {
		l.t.Fatalf("on %s: %v", node, err)
	}
}

// Serve starts or restarts a node's daemon.
func (l *Lab) Serve(node, config string) *lab.Daemon {
	l.t.Helper()
	d, err := l.Node(node).Serve(Program, config)
	if err != nil {
		l.t.Fatal(err)
	}
	return d
}

// Trace runs "whichhop trace" on a node.
func (l *Lab) Trace(node string, args ...string) (result trace.Result) {
	l.t.Helper()
	out := l.Run(node, Program, append([]string{"trace", "-n", "--format", "json"}, args...)...)
	if err := json.Unmarshal([]byte(out.Stdout), &result); err != nil {
		l.t.Fatalf("trace %v: %v\n%s", args, err, out.Stderr)
	}
	return result
}
