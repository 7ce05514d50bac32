package probe_test

import (
	"os/exec"
	"regexp"
	"slices"
	"syscall"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

func TestDemo(t *testing.T) {
	labtest.NeedRoot(t)
	want := []string{
		"Interface active, with no IPv4 or IPv6 running",
		"Interface active, with IPv6 running",
		"Interface active, with IPv6 running",
		"Interface active, with IPv4 running",
		"Interface active, with IPv4 and IPv6 running",
		"Interface inactive",
		"Neighbour state: reachable",
	}
	for _, user := range []uint32{0, 65534} {
		cmd := exec.CommandContext(t.Context(), labtest.Program, "demo", "probe")
		cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
		out, err := cmd.CombinedOutput()
		var got []string
		for _, match := range regexp.MustCompile(`seq=1  (.*)  `).FindAllSubmatch(out, -1) {
			got = append(got, string(match[1]))
		}
		// The entry is in the delay state for the first seconds after a's ARP request.
		if n := len(got); n > 0 && got[n-1] == "Neighbour state: delay" {
			got[n-1] = want[len(want)-1]
		}
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("as user %d: %v\n%s", user, err, out)
		}
	}
}
