package labtest

import (
	"fmt"
	"strings"
	"time"
)

// AwaitCounter waits until a counter of a node's daemon has a value.
func (l *Lab) AwaitCounter(node, name string, value int) {
	l.t.Helper()
	want := fmt.Sprintf(" %s=%d ", name, value)
	for limit := time.Now().Add(30 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		counters := l.Settle(node)
		if strings.Contains(counters, want) {
			return
		}
		if time.Now().After(limit) {
			l.t.Fatalf("the daemon on %s did not count%s:%s", node, want, counters)
		}
	}
}
