package cli

import (
	"strings"
	"testing"
)

func TestWrongTraceCallsGetOneLine(t *testing.T) {
	for _, flags := range []string{
		"-4 -6", "-6", "-I -T", "-m 0", "-m 256", "-f 9 -m 3", "-q 11", "-w 0", "-w NaN", "-w 1,2,3,4",
		"-s x", "-s ::1", "-p 65536", "--multipath-class 0", "--underlay-class 247", "--layout x",
		"-z -1", "-z NaN", "-z x", "--mtu -T", "--mtu --multipath", "--mmdb missing", "--mmdb .", "--mmdb trace.go",
	} {
		var out, errs strings.Builder
		status := Main(strings.Fields("trace -n "+flags+" 127.0.0.1"), nil, &out, &errs)
		if status != statusFailure || out.Len() > 0 || strings.Count(errs.String(), "\n") != 1 {
			t.Errorf("%s: status %d, output %q, errors %q", flags, status, &out, &errs)
		}
	}
}

func TestPacketLengthsPastTheLimit(t *testing.T) {
	for _, length := range []string{"65001", "99999999999999999999"} {
		var out, errs strings.Builder
		if status := Main([]string{"-n", "127.0.0.1", length}, nil, &out, &errs); status != statusFailure || !strings.Contains(errs.String(), "packet length") {
			t.Errorf("%s: status %d, errors %q", length, status, &errs)
		}
	}
}
