package demo_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

// sharedFolder is one that any user may write to.
func sharedFolder(t *testing.T) string {
	t.Helper()
	folder := t.TempDir()
	for _, name := range []string{folder, filepath.Dir(folder)} {
		if err := os.Chmod(name, 0o777); err != nil {
			t.Fatal(err)
		}
	}
	return folder
}

func labFile(t *testing.T, text string) string {
	t.Helper()
	file := filepath.Join(sharedFolder(t), "own.toml")
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return file
}

const line = `tiers = [["r1"], ["r2"]]

[[node]]
name = "r2"
sysctls = ["net.ipv4.conf.swp1.arp_ignore = 1"]
serve = '''
[[rule]]
from = ["10.0.0.0/8"]
reveal = ["node"]
'''
`

func TestOwnLab(t *testing.T) {
	testenv.NeedProgram(t, "jq")
	const script = `
		path() { whichhop trace -n -q 1 -m 3 --format json "$@" | jq -c '[.hops[].responders[0] | .extensions.node.name // .address]'; }
		cd /usr
		path 10.2.0.2
		whichhop lab on r2 -- sh -c 'uname -n; pwd; cat /proc/sys/net/ipv4/conf/swp1/arp_ignore; exit 7'; echo $?
		whichhop lab on r1 whichhop lab on f uname -n
		whichhop lab break r1 swp2
		path -w 1 10.2.0.2
		whichhop lab mend
		path 10.2.0.2`
	const want = `["10.1.0.2","r2","10.2.0.2"]
r2
/usr
1
7
f
r1 swp2 <-> r2 swp1 now loses every packet
["10.1.0.2",null,null]
["10.1.0.2","r2","10.2.0.2"]
`
	for _, user := range []uint32{root, nobody} {
		t.Run(fmt.Sprint("as ", user), func(t *testing.T) {
			t.Parallel()
			if got := output(t, user, "lab", labFile(t, line), "--", "sh", "-c", script); got != want {
				t.Errorf("got:\n%s", got)
			}
		})
	}
}

func TestDemoSaysWhatNeedsRoot(t *testing.T) {
	file := labFile(t, line+"[[step]]\nsay = 'Break it.'\nrun = 'lab break r1 swp2 --loss 5% --mtu 1400 --one-way'")
	for user, warns := range map[uint32]bool{root: false, nobody: true} {
		out := output(t, user, "demo", file)
		if strings.Contains(out, "without root") != warns || !strings.Contains(out, "r1 swp2 -> r2 swp1 now loses 5% of packets and every packet over 1400 bytes") {
			t.Errorf("as %d:\n%s", user, out)
		}
	}
}

func TestCommandOnANodeEndsWithTheLab(t *testing.T) {
	cmd := as(t, root, labtest.Program, "lab", labFile(t, line), "--", "sh", "-c", "whichhop lab on f -- sh -c 'echo up; exec sleep 600' & read x")
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	text := bufio.NewReader(out)
	if first, err := text.ReadString('\n'); first != "up\n" {
		t.Fatal(first, err)
	}
	fmt.Fprintln(in)
	if _, err := io.ReadAll(text); err != nil || cmd.Wait() != nil { // sleep holds the pipe open while it lives
		t.Error(err, cmd.ProcessState)
	}
}

func TestFaults(t *testing.T) {
	network := &lab.Network{}
	network.AddTiers([][]string{{"r1"}, {"r2"}})
	l := labtest.Start(t, network)
	set := func(node, device string, f lab.Fault) {
		t.Helper()
		if err := l.Break(node, device, f); err != nil {
			t.Fatal(err)
		}
	}
	reaches := func(args ...string) bool {
		return l.Trace("a", append([]string{"-q1", "-f3", "-m3", "-w1", "-F"}, args...)...).Reached
	}
	set("r1", "swp2", lab.Fault{MTU: 1400})
	for _, target := range []string{"10.2.0.2", "fd00:2::2"} {
		if !reaches(target, "1400") || reaches(target, "1401") {
			t.Errorf("to %s, the largest packet that passes is not 1400 bytes", target)
		}
	}

	// Nothing that is sent to r2 waits for ARP by now, and veth delivers before the write returns.
	arrivals := func() (n int) {
		l.Sh("r2", `nft 'flush ruleset ip; table ip t { chain c { type filter hook input priority 0; udp dport 9 counter drop; }; }'`)
		l.Run("a", "bash", "-c", "for i in {1..2000}; do echo >/dev/udp/10.2.0.1/9; done")
		_, counter, _ := strings.Cut(l.Sh("r2", "nft list table ip t"), "packets")
		if _, err := fmt.Sscan(counter, &n); err != nil {
			t.Fatal(err)
		}
		return n
	}
	set("r2", "swp1", lab.Fault{LossPercent: 25})
	if n := arrivals(); n < 1350 || n > 1650 { // over seven standard deviations
		t.Errorf("with a loss of 25%%, %d of 2000 arrived", n)
	}
	set("r2", "swp1", lab.Fault{LossPercent: 100, OneWay: true})
	if n := arrivals(); n < 1990 || reaches("10.2.0.2") {
		t.Errorf("with the way back broken, %d of 2000 arrived, or a reply did", n)
	}
	if err := l.Mend("r1", "swp2"); err != nil || !reaches("10.2.0.2", "1500") {
		t.Errorf("not mended: %v", err)
	}
}
