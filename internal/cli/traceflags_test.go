package cli

import (
	"strings"
	"testing"
)

func TestWrongTraceCallsGetOneLine(t *testing.T) {
	for _, flags := range []string{
		"-4 -6", "-6", "-I -T", "-m 0", "-m 256", "-f 9 -m 3", "-q 11", "-w 0", "-w NaN", "-w 1,2,3,4",
		"-s x", "-s ::1", "-p 65536", "--multipath-class 0", "--underlay-class 247", "--layout x",
	} {
		var out, errs strings.Builder
		status := Main(strings.Fields("trace -n "+flags+" 127.0.0.1"), nil, &out, &errs)
		if status != statusFailure || out.Len() > 0 || strings.Count(errs.String(), "\n") != 1 {
			t.Errorf("%s: status %d, output %q, errors %q", flags, status, &out, &errs)
		}
	}
}
