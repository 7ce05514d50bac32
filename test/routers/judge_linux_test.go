//go:build !stock

package routers_test

import (
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// judge checks what tshark reads in the ICMPv4 messages among frames.
func judge(t *testing.T, l *labtest.Lab, frames [][]byte, want string, fields ...string) {
	t.Helper()
	args := []string{"-r", l.Pcap(frames), "-Y", "icmp", "-T", "fields"}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	if got := strings.Join(strings.Fields(l.Run("a", "tshark", args...).Stdout), " "); got != want {
		t.Errorf("tshark read %q, want %q", got, want)
	}
}
