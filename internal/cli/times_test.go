package cli

import (
	"testing"
	"time"

	"github.com/whichhop/whichhop/trace"
)

func FuzzTimeFlags(f *testing.F) {
	for _, text := range []string{"5,3,10", "0.2", "200ms", "1e9", "NaN"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		inRange := func(d time.Duration) bool { return d >= time.Millisecond && d <= 24*time.Hour }
		var o trace.Options
		if parseWait(text, &o) == nil && !inRange(o.Wait) {
			t.Errorf("-w %q gives %s", text, o.Wait)
		}
		if d, err := parseInterval(text); err == nil && !inRange(d) {
			t.Errorf("--interval %q gives %s", text, d)
		}
	})
}
