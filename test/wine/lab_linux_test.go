// Package wine_test runs the Windows binary under Wine, on a host of a lab, and holds
// it to what the Linux binary gives there. Wine sends through Linux's stack, so this
// shows nothing of Windows's own stack, firewall or privileges.
package wine_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const (
	top        = "../.."
	wine       = "/usr/lib/wine/wine64"
	wineServer = "/usr/lib/wine/wineserver64"
)

// tools are the folder that scripts/wine-prefix makes, and the Windows binary.
type tools struct{ folder, program string }

var makeTools = sync.OnceValues(func() (tools, error) {
	var log bytes.Buffer
	prefix := exec.Command(top + "/scripts/wine-prefix")
	prefix.Stderr = &log
	folder, err := prefix.Output()
	if err != nil {
		return tools{}, fmt.Errorf("scripts/wine-prefix: %w\n%s", err, &log)
	}
	program, err := buildForWine(filepath.Dir(labtest.Program))
	return tools{strings.TrimSpace(string(folder)), program}, err
})

// buildForWine changes one line, which testdata/icmpv6.c explains.
func buildForWine(folder string) (program string, err error) {
	const line = "\tfd, err := windows.WSASocket("
	file, _ := filepath.Abs(top + "/internal/probing/socket/system_windows.go")
	source, err := os.ReadFile(file)
	if err != nil || bytes.Count(source, []byte(line)) != 1 {
		return "", errors.Join(err, fmt.Errorf("%s does not have %q once", file, line))
	}
	source = bytes.Replace(source, []byte(line), []byte("\tif protocol == 58 { protocol = 1 }; "+line), 1)
	overlay, _ := json.Marshal(map[string]map[string]string{"Replace": {file: folder + "/shimmed.go"}})
	if err := errors.Join(os.WriteFile(folder+"/shimmed.go", source, 0o600), os.WriteFile(folder+"/overlay.json", overlay, 0o600)); err != nil {
		return "", err
	}
	program = folder + "/whichhop.exe"
	build := exec.Command("go", "build", "-overlay", folder+"/overlay.json", "-o", program, top+"/cmd/whichhop")
	build.Env = append(os.Environ(), "GOOS=windows", "GOARCH=amd64")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building for Windows: %w\n%s", err, out)
	}
	return program, nil
}

// bench is a lab whose host a has Wine.
type bench struct {
	*labtest.Lab
	t *testing.T
	// inWine are the arguments by which env runs the Windows binary.
	inWine []string
}

// start runs Wine's server on host a, since the server is what opens the sockets.
// wrapper comes before its command.
func start(t *testing.T, network string, wrapper ...string) *bench {
	t.Helper()
	labtest.NeedRoot(t)
	testenv.NeedProgram(t, wine, wineServer, "gcc", "x86_64-w64-mingw32-ld")
	made, err := makeTools()
	if err != nil {
		t.Fatal(err)
	}
	built := labtest.Load(t, network)
	built.Serve = strings.Replace(built.Serve, `, "neighbor-state"`, "", 1) // it changes from one run to the next
	l := labtest.Start(t, built)
	// A node has mounts of its own, so what Wine writes goes to memory and ends with the lab.
	l.Sh("a", fmt.Sprintf(`mount -t tmpfs run /run; mkdir /run/prefix /run/upper /run/work
		mount -t overlay -o lowerdir='%s/prefix',upperdir=/run/upper,workdir=/run/work overlay /run/prefix`, made.folder))
	env := []string{"TMPDIR=/run", "WINEPREFIX=/run/prefix", "WINEDEBUG=-all", "WINEDLLOVERRIDES=mscoree,mshtml=;winemenubuilder.exe=", "LC_ALL=C.UTF-8"}

	server := exec.Command("env", slices.Concat(env, wrapper, []string{"env", "LD_PRELOAD=" + made.folder + "/icmpv6.so", wineServer, "--foreground", "--persistent"})...)
	server.Stderr = os.Stderr
	if err := l.Node("a").Start(server); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { // it ends its clients first
		_ = server.Process.Signal(os.Interrupt)
		_ = server.Wait()
	})
	b := &bench{l, t, append(env, wine, made.program)}
	b.await("socket", "find", "/run", "-xdev", "-type", "s")
	// The first client starts Wine's services, which would hold on to its output.
	l.Run("a", "sh", append([]string{"-c", `exec env "$@" --version >/dev/null 2>&1`, "sh"}, b.inWine...)...)
	return b
}

func (b *bench) windows(args ...string) labtest.Output {
	b.t.Helper()
	return b.Run("a", "env", slices.Concat(b.inWine, args)...)
}

func (b *bench) linux(args ...string) labtest.Output {
	b.t.Helper()
	return b.Run("a", labtest.Program, args...)
}

// background runs a program on host a until the test ends.
func (b *bench) background(program string, args ...string) {
	b.t.Helper()
	testenv.NeedProgram(b.t, program)
	cmd := exec.CommandContext(b.t.Context(), program, args...)
	if err := b.Node("a").Start(cmd); err != nil {
		b.t.Fatal(err)
	}
	b.t.Cleanup(func() { _ = cmd.Wait() })
}

// await returns what a command on host a prints, once that matches a pattern.
func (b *bench) await(pattern, program string, args ...string) string {
	b.t.Helper()
	for limit := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		out := b.Run("a", program, args...)
		if regexp.MustCompile(pattern).MatchString(out.Stdout) {
			return out.Stdout
		}
		if time.Now().After(limit) {
			b.t.Fatalf("never saw %q in %+v", pattern, out)
		}
	}
}
