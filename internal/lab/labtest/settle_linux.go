package labtest

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"
)

// Settle waits until a node's daemon has fitted its rules to every change made
// so far, and returns the counters that it logs to show that. It returns
// nothing if the node has no daemon that runs.
func (l *Lab) Settle(node string) (counters string) {
	l.t.Helper()
	d := l.Node(node).Daemon()
	if d == nil {
		return ""
	}
	before := len(d.Log())
	if !runs(d.Pid) || d.Signal(syscall.SIGUSR1) != nil {
		return ""
	}
	for limit := time.Now().Add(time.Minute); runs(d.Pid); time.Sleep(time.Millisecond) {
		_, rest, _ := strings.Cut(d.Log()[before:], "msg=counters")
		if line, _, whole := strings.Cut(rest, "\n"); whole {
			return line + " "
		}
		if time.Now().After(limit) {
			l.t.Fatalf("the daemon on %s did not settle: %s", node, d.Log())
		}
	}
	return ""
}

// runs reports false for a process that is stopped or has ended.
func runs(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err == nil && !bytes.Contains(stat, []byte(") T ")) && !bytes.Contains(stat, []byte(") Z "))
}
