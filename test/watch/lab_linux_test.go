// Package watch_test runs "whichhop watch" on lab networks, with its screen in tmux.
package watch_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
	"github.com/whichhop/whichhop/internal/view/watch"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const far = "10.2.0.2"

// brisk rounds are given time enough for a loaded machine to answer them.
var brisk = []string{"watch", "--interval", "0.05", "-w", "1.5,0,0"}

func start(t *testing.T, network string) *labtest.Lab {
	t.Parallel()
	return labtest.Start(t, labtest.Load(t, network))
}

// line is the diamond with every flow sent by c.
func line(t *testing.T) *labtest.Lab {
	l := start(t, "diamond")
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.3.0.2")
	return l
}

func run(l *labtest.Lab, args ...string) labtest.Output {
	return l.Run("a", labtest.Program, slices.Concat(brisk, args)...)
}

func runJSON(t *testing.T, l *labtest.Lab, args ...string) (r watch.Report) {
	t.Helper()
	out := run(l, append([]string{"--format", "json"}, args...)...)
	if err := json.Unmarshal([]byte(out.Stdout), &r); err != nil || r.Schema != 1 || r.Reached != (out.Status == 0) {
		t.Fatalf("%v: %+v", err, out)
	}
	return r
}

func wantAll(t *testing.T, text string, want ...string) {
	t.Helper()
	for _, w := range want {
		if !strings.Contains(text, w) {
			t.Errorf("no %q in\n%s", w, text)
		}
	}
}

// terminal is a tmux server of its own on host a, with one window of 80 by 24.
type terminal struct {
	t   *testing.T
	dir string
}

// open runs a watch in a shell that notes the terminal's modes before and after.
func open(t *testing.T, l *labtest.Lab, env string, args ...string) *terminal {
	t.Helper()
	testenv.NeedProgram(t, "tmux")
	dir, err := os.MkdirTemp("", "watch") //nolint:usetesting // a test's name would make the socket's too long
	if err != nil {
		t.Fatal(err)
	}
	term := &terminal{t, dir}
	server := term.command("-D")
	if err := l.Node("a").Start(server); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = term.command("kill-server").Run()
		_ = server.Wait()
		_ = os.RemoveAll(dir)
	})
	term.until("a server", func() bool { return term.command("-N", "list-sessions").Run() == nil })
	const script = `trap : INT; echo earlier output; before=$(stty -g); sh -c 'echo $$ >pid; exec "$@"' sh "$@"; status=$?
		[ "$before" = "$(stty -g)" ] && echo "status $status, modes kept"; read -r _`
	term.tmux(slices.Concat([]string{"new-session", "-d", "-x80", "-y24", "-c", dir, "sh", "-c", script, "sh", "env", env, labtest.Program}, brisk, args)...)
	return term
}

const colour = "NO_COLOR="

func (term *terminal) command(args ...string) *exec.Cmd {
	cmd := exec.Command("tmux", append([]string{"-u", "-f", "/dev/null", "-S", filepath.Join(term.dir, "socket")}, args...)...)
	cmd.Env = append(os.Environ(), "LC_ALL=C.UTF-8", "TMUX=")
	return cmd
}

// tmux never starts a server, which would be outside the lab.
func (term *terminal) tmux(args ...string) string {
	term.t.Helper()
	out, err := term.command(append([]string{"-N"}, args...)...).CombinedOutput()
	if err != nil {
		term.t.Fatalf("tmux %v: %v: %s", args, err, out)
	}
	return string(out)
}

func (term *terminal) press(keys ...string) { term.tmux(append([]string{"send-keys"}, keys...)...) }

func (term *terminal) text() string { return term.tmux("capture-pane", "-p") }

func (term *terminal) until(what string, holds func() bool) {
	term.t.Helper()
	for limit := time.Now().Add(30 * time.Second); !holds(); time.Sleep(30 * time.Millisecond) {
		if time.Now().After(limit) {
			term.t.Fatalf("never saw %s in\n%s", what, term.text())
		}
	}
}

// await returns the screen once it matches every pattern.
func (term *terminal) await(patterns ...string) (screen string) {
	term.t.Helper()
	term.until(strings.Join(patterns, " and "), func() bool {
		screen = term.text()
		return !slices.ContainsFunc(patterns, func(p string) bool { return !regexp.MustCompile("(?m)" + p).MatchString(screen) })
	})
	return screen
}

func (term *terminal) rounds() int {
	term.t.Helper()
	const pattern = `in (\d+) rounds?`
	n, _ := strconv.Atoi(regexp.MustCompile(pattern).FindStringSubmatch(term.await(pattern))[1])
	return n
}

func (term *terminal) awaitRounds(n int) {
	term.t.Helper()
	term.until(strconv.Itoa(n)+" rounds", func() bool { return term.rounds() >= n })
}
