// Package stock_test runs the tests that need bonds, VLANs, VRFs, tunnels and SRv6
// on Debian's stock kernel under QEMU, with a few of the others.
package stock_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// guest copies the programs to memory, where they start faster.
const guest = `cp "$1" "$2"/*.test /dev/shm; cd /dev/shm; uname -r
export ` + labtest.ProgramVariable + `=/dev/shm/whichhop
./routers.test -test.v -test.run "$3" && ./serve.test -test.v -test.run "$4" &&
XTABLES_LOCKFILE=/dev/shm/xtables.lock ./differential.test -test.v -test.run "$5" -stock -pairs "${6:-0}"`

// Emulation is slow, so of the tests that any kernel can run, only those that show a
// kernel's edges are repeated. STOCK_RUN=. runs all.
const (
	routersEdges = "DefaultDropFirewall|FragmentationNeeded"
	serveEdges   = "Kill|Stall|NoRedirect"
)

// stockOnly returns a pattern for the tests of test/routers that are tagged "stock".
func stockOnly(t *testing.T) string {
	t.Helper()
	files, _ := filepath.Glob("../routers/*_test.go")
	var names []string
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range regexp.MustCompile(`(?m)^func (Test\w+)`).FindAllSubmatch(text, -1) {
			if bytes.HasPrefix(text, []byte("//go:build stock")) {
				names = append(names, string(match[1]))
			}
		}
	}
	if names == nil {
		t.Fatal("no test is tagged stock")
	}
	return strings.Join(names, "|")
}

func TestOnTheStockKernel(t *testing.T) {
	testenv.NeedProgram(t, "qemu-system-x86_64", "busybox", "cpio", "modprobe", "ip", "nft")
	cache, _ := os.UserCacheDir()
	if _, err := os.Stat(filepath.Join(cache, "whichhop/stock-kernel/vmlinuz")); err != nil {
		testenv.Skip(t, "the stock kernel is not there: scripts/stock-kernel fetches it")
	}
	dir := t.TempDir()
	if out, err := exec.Command("go", "test", "-c", "-tags", "stock", "-o", dir, "../routers", "../serve", "../differential").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	routers, serve, differential := stockOnly(t)+"|"+routersEdges, serveEdges, "."
	if only := os.Getenv("STOCK_RUN"); only != "" {
		routers, serve, differential = only, only, only
	}
	out, err := exec.Command("../../scripts/stock-kernel", "bash", "-ec", guest, "guest", labtest.Program, dir, routers, serve, differential, os.Getenv("STOCK_PAIRS")).CombinedOutput()
	for line := range strings.Lines(strings.ToValidUTF8(strings.ReplaceAll(string(out), "\x1b", ""), "")) {
		if !strings.HasPrefix(line, "=== ") {
			_, _ = fmt.Fprint(t.Output(), line)
		}
	}
	if err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Errorf("the guest's tests did not pass: %v", err)
	}
}
