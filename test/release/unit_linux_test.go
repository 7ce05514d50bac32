package release_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

// unit holds each value that a key of the unit is given.
type unit map[string][]string

func readUnit(text string) unit {
	u := unit{}
	for line := range strings.Lines(text) {
		if key, value, ok := strings.Cut(strings.TrimSpace(line), "="); ok {
			u[key] = append(u[key], value)
		}
	}
	return u
}

// capabilities gives a list as setpriv wants it.
func (u unit) capabilities(key string) string {
	return "-all," + strings.NewReplacer("cap_", "+", " ", ",").Replace(strings.ToLower(u[key][0]))
}

// TestUnitsCommandsWork stands in for systemd: it runs the installed unit's own
// commands with the unit's user and capabilities, and judges the system calls
// by the unit's filters.
func TestUnitsCommandsWork(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "setpriv", "strace", "systemd-analyze")
	l := installed(t)
	u := readUnit(l.Sh("b", "cat "+unitFile))
	confined := fmt.Sprintf("setpriv --reuid %s --regid %s --clear-groups --no-new-privs --bounding-set=%s --inh-caps=%[4]s --ambient-caps=%[4]s ",
		u["User"][0], u["Group"][0], u.capabilities("CapabilityBoundingSet"), u.capabilities("AmbientCapabilities"))

	var manager *net.UnixConn
	l.Do("b", func() (err error) {
		manager, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: "@notify"})
		return err
	})
	defer manager.Close()
	calls := t.TempDir() + "/calls"
	// With -D the daemon is this test's own child, and strace ends with it.
	daemon := exec.Command("strace", append([]string{"-D", "-f", "-qq", "-o", calls}, strings.Fields(confined+u["ExecStart"][0])...)...)
	daemon.Env, daemon.Stderr = []string{"PATH=" + os.Getenv("PATH"), "NOTIFY_SOCKET=@notify", "WATCHDOG_USEC=" + u["WatchdogSec"][0] + "000000"}, t.Output()
	must(t, l.Node("b").Start(daemon))
	t.Cleanup(func() { _, _ = daemon.Process.Kill(), daemon.Wait() })
	must(t, manager.SetReadDeadline(time.Now().Add(time.Minute)))
	for _, want := range []string{"READY=1", "WATCHDOG=1"} {
		for message := make([]byte, 4096); !strings.Contains(string(message), want); {
			_, err := manager.Read(message)
			must(t, err)
		}
	}
	status := l.Sh("b", fmt.Sprintf("cat /proc/%d/status", daemon.Process.Pid))
	expect(t, status, "CapEff:\t0000000000003000", "CapBnd:\t0000000000003000", "Uid:\t"+strings.TrimSpace(l.Sh("b", "id -u whichhop"))+"\t")

	if r := l.Trace("a", "-m1", "10.2.0.2").Hops[0].Responders; len(r) != 1 || !r[0].Extensions.IsZero() {
		t.Errorf("as shipped, the router said %+v", r)
	}
	key := t.TempDir() + "/noc.key"
	l.Sh("b", `cd /etc/whichhop; /usr/bin/whichhop keygen noc.key; chgrp whichhop noc.key; chmod 640 noc.key; cp noc.key `+key+`
		sed -i -E 's/^#(\[\[rule|from = ."10|token_file|reveal)/\1/' whichhop.toml`)
	for _, reload := range u["ExecReload"] {
		l.Sh("b", fmt.Sprintf("MAINPID=%d; %s%s", daemon.Process.Pid, confined, reload))
	}
	for _, target := range []string{"10.2.0.2", "fd00:2::2"} {
		for limit := time.Now().Add(time.Minute); !revealed(l, key, target); {
			if time.Now().After(limit) {
				t.Fatal("no extended reply on the way to", target)
			}
		}
	}
	must(t, daemon.Process.Signal(syscall.SIGTERM))
	must(t, daemon.Wait())
	checkCalls(t, u, command(t, "", nil, "cat", calls))
}

func revealed(l *labtest.Lab, key, target string) bool {
	r := l.Trace("a", "-m1", "-q1", "-w1", "--token-file", key, target).Hops[0].Responders
	return len(r) == 1 && r[0].Extensions.Node.Name.String() == "b" && r[0].Extensions.NextHop.Address.IsValid()
}

func checkCalls(t *testing.T, u unit, log string) {
	t.Helper()
	var allowed []string
	for _, filter := range u["SystemCallFilter"] {
		if groups, deny := strings.CutPrefix(filter, "~"); deny {
			denied := systemCalls(t, groups)
			allowed = slices.DeleteFunc(allowed, func(call string) bool { return slices.Contains(denied, call) })
		} else {
			allowed = append(allowed, systemCalls(t, groups)...)
		}
	}
	allowed = append(allowed, strings.Fields(u["RestrictAddressFamilies"][0])...)
	_, log, _ = strings.Cut(log, `execve("/usr/bin/whichhop"`)
	expect(t, log, "socket(AF_NETLINK")
	for _, match := range regexp.MustCompile(`(?m)^\d+ +(\w+)\((AF_\w+)?`).FindAllStringSubmatch(log, -1) {
		for _, used := range match[1:] {
			if used != "" && !slices.Contains(allowed, used) {
				t.Errorf("the daemon uses %s, which the unit forbids", used)
				allowed = append(allowed, used)
			}
		}
	}
}

// systemCalls has systemd expand its groups.
func systemCalls(t *testing.T, names string) (calls []string) {
	t.Helper()
	for name := range strings.FieldsSeq(names) {
		if name[0] != '@' {
			calls = append(calls, name)
			continue
		}
		for line := range strings.Lines(command(t, "", nil, "systemd-analyze", "syscall-filter", name)) {
			if line[0] == ' ' && !strings.Contains(line, "#") {
				calls = append(calls, systemCalls(t, line)...)
			}
		}
	}
	return calls
}
