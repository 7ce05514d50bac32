// Package release_test builds the release for this machine, and uses it as an
// operator would.
package release_test

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/whichhop/whichhop/internal/cli"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

const (
	top      = "../.."
	version  = "v1.2.3-rc1"
	conffile = "/etc/whichhop/whichhop.toml"
	unitFile = "/lib/systemd/system/whichhop.service"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// build writes beside the test's program, in a folder that goes when the tests end.
var build = sync.OnceValues(func() (string, error) {
	dist := filepath.Join(filepath.Dir(labtest.Program), "dist")
	if out, err := exec.Command(top+"/scripts/release", "--host", "--out", dist, version).CombinedOutput(); err != nil {
		return "", fmt.Errorf("scripts/release: %w\n%s", err, out)
	}
	return dist, nil
})

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func release(t *testing.T) (dist string) {
	t.Helper()
	testenv.NeedProgram(t, "dpkg-deb")
	dist, err := build()
	must(t, err)
	return dist
}

func debIn(dist string) string { return dist + "/whichhop_1.2.3~rc1_" + runtime.GOARCH + ".deb" }

// installed returns a lab on whose router b dpkg has installed the package. A
// node has mounts of its own, so what dpkg writes goes to memory and ends with the lab.
func installed(t *testing.T) *labtest.Lab {
	t.Helper()
	deb := debIn(release(t))
	network := labtest.Load(t, "diamond")
	network.Serve = ""
	l := labtest.Start(t, network)
	own, err := os.Readlink("/proc/self/ns/mnt")
	must(t, err)
	l.Sh("b", `test "$(readlink /proc/self/ns/mnt)" != '`+own+`'
		mount -t tmpfs -o mode=755 run /run
		for folder in /etc /usr /var /lib; do
			test -L $folder && continue
			mkdir -p /run/upper$folder /run/work$folder
			mount -t overlay -o lowerdir=$folder,upperdir=/run/upper$folder,workdir=/run/work$folder overlay $folder
		done
		dpkg --no-triggers --path-include='/usr/share/*' --install `+deb)
	return l
}

func expect(t *testing.T, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

func TestBinaryIsStaticAndStamped(t *testing.T) {
	t.Parallel()
	dist := release(t)
	binary := dist + "/whichhop_1.2.3-rc1_linux_" + runtime.GOARCH
	f, err := elf.Open(binary)
	must(t, err)
	defer f.Close()
	if f.Section(".interp") != nil || f.Section(".dynamic") != nil {
		t.Error("the binary needs a loader")
	}
	expect(t, command(t, dist, nil, binary, "--version"), version)
	expect(t, command(t, dist, nil, "sha256sum", "--check", "SHA256SUMS"), ".deb: OK", filepath.Base(binary)+": OK")
	expect(t, command(t, dist, nil, "cat", "THIRD-PARTY-NOTICES"), "==== Go ====", "==== github.com/spf13/cobra ====")
}

func TestPackage(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "systemd-analyze", "man", "setpriv")
	l := installed(t)
	expect(t, l.Sh("b", "dpkg --status whichhop"), "Version: 1.2.3~rc1", "Conffiles:\n "+conffile)
	expect(t, l.Sh("b", "cd /; setpriv --reuid whichhop --regid whichhop --clear-groups /usr/bin/whichhop demo diamond"), "swp1 -> ", "reached at hop 4")
	expect(t, l.Sh("b", "/usr/bin/whichhop serve --check --config "+conffile), "rules: 0")
	expect(t, l.Run("b", "systemctl", "--root=/", "is-enabled", "whichhop").Stdout, "disabled")
	for _, silent := range []string{"dpkg --verify whichhop", "systemd-analyze verify " + unitFile} {
		if out := l.Sh("b", silent+" 2>&1"); out != "" {
			t.Errorf("%s: %s", silent, out)
		}
	}
	l.Sh("b", "systemd-analyze security --offline=true --threshold=25 "+unitFile)

	for _, c := range cli.Root().Commands() {
		if c.IsAvailableCommand() {
			l.Sh("b", "man -w whichhop-"+c.Name())
		}
	}
	expect(t, l.Sh("b", "MANWIDTH=200 man whichhop-trace"), "* no reply", "--multipath", "text|json|csv|dot|html", "whichhop trace example.net")
	expect(t, l.Sh("b", `cd /usr/share; test -s zsh/vendor-completions/_whichhop; test -s fish/vendor_completions.d/whichhop.fish
		bash -c '. bash-completion/completions/whichhop; complete -p whichhop'`), "-F __start_whichhop")

	// An edited configuration outlives an upgrade and a removal, but not a purge.
	l.Sh("b", `echo '# mine' >>`+conffile+`
		dpkg --no-triggers --install `+debIn(release(t))+`
		dpkg --no-triggers --remove whichhop
		test ! -e /usr/bin/whichhop
		grep -q '# mine' `+conffile+`
		dpkg --no-triggers --purge whichhop
		test ! -e /etc/whichhop`)
}

// command runs a program that must succeed, and returns all that it printed.
func command(t *testing.T, folder string, env []string, program string, args ...string) string {
	t.Helper()
	testenv.NeedProgram(t, program)
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Env = folder, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

// TestGoInstall is offline: git may read only files, and the module cache is the proxy.
func TestGoInstall(t *testing.T) {
	t.Parallel()
	labtest.NeedRoot(t)
	release(t) // with the same flags, the two share Go's build cache
	scratch := t.TempDir()
	config := fmt.Sprintf("[url %q]\ninsteadOf = https://github.com/whichhop/whichhop\n[user]\nname = test\nemail = test@invalid\n", "file://"+scratch+"/origin")
	must(t, os.WriteFile(scratch+"/gitconfig", []byte(config), 0o600))
	env := []string{
		"GIT_CONFIG_GLOBAL=" + scratch + "/gitconfig", "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=file",
		"GOPRIVATE=github.com/whichhop", "GOSUMDB=off", "GOTOOLCHAIN=local", "GOFLAGS=-trimpath -modcacherw", "CGO_ENABLED=0",
		"GOPROXY=file://" + strings.TrimSpace(command(t, top, nil, "go", "env", "GOMODCACHE")) + "/cache/download",
		"GOMODCACHE=" + scratch + "/modules", "GOBIN=" + scratch + "/bin",
	}
	command(t, scratch, env, "git", "init", "--bare", "origin")
	for _, args := range [][]string{{"add", "--all"}, {"commit", "--message", "Release"}, {"tag", "v1.2.3"}} {
		command(t, top, env, "git", append([]string{"--git-dir", scratch + "/origin", "--work-tree", "."}, args...)...)
	}
	command(t, scratch, env, "go", "install", "github.com/whichhop/whichhop/cmd/whichhop@latest")
	expect(t, command(t, scratch, nil, scratch+"/bin/whichhop", "--version"), "v1.2.3\n")
	expect(t, command(t, scratch, nil, scratch+"/bin/whichhop", "demo", "diamond"), "swp1 -> ", "reached at hop 4")
}
