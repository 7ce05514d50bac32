// Package stock_test runs the routers' tests, and those that need bonds, VLANs,
// VRFs, tunnels and SRv6, on Debian's stock kernel under QEMU.
package stock_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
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
XTABLES_LOCKFILE=/dev/shm/xtables.lock ./differential.test -test.v -test.run "$3" -stock -pairs "${5:-2}"`

// failingOpen names the tests of test/serve that show the kernel's edges.
const failingOpen = "Kill|Stall|Untouched|NoRedirect|PolicyRouting|NextHopIsTheOneTaken"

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
	routers, serve := ".", failingOpen
	if only := os.Getenv("STOCK_RUN"); only != "" {
		routers, serve = only, only
	}
	out, err := exec.Command("../../scripts/stock-kernel", "bash", "-ec", guest, "guest", labtest.Program, dir, routers, serve, os.Getenv("STOCK_PAIRS")).CombinedOutput()
	for line := range strings.Lines(strings.ToValidUTF8(strings.ReplaceAll(string(out), "\x1b", ""), "")) {
		if !strings.HasPrefix(line, "=== ") {
			_, _ = fmt.Fprint(t.Output(), line)
		}
	}
	if err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Errorf("the guest's tests did not pass: %v", err)
	}
}
