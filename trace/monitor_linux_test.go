package trace

import (
	"errors"
	"math"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/testenv"
)

// The kernel's own answers must match on both sides of the wrap.
func TestMonitorWrapsOnLoopback(t *testing.T) {
	for _, protocol := range []Protocol{UDP, ICMP, TCP} {
		t.Run(string(protocol), func(t *testing.T) {
			target, o := netip.MustParseAddr("127.0.0.1"), Options{Protocol: protocol, Port: 33434, MaxTTL: 1}.withDefaults()
			n, err := openWithQuotes(target, o)
			if errors.Is(err, os.ErrPermission) {
				testenv.Skip(t, err.Error())
			} else if err != nil {
				t.Fatal(err)
			}
			defer n.close()
			l, reached := newLane(n), 0
			l.id = math.MaxUint16 - 5
			w := &watcher{target: target, o: o, lanes: []*lane{l}, Monitor: Monitor{Interval: time.Millisecond, Rounds: 10, OnRound: func(r Round) {
				if r.Reached {
					reached++
				}
			}}}
			for err == nil && (len(w.open) > 0 || !w.allStarted()) {
				err = w.step(t.Context())
			}
			if err != nil || reached != 10 || l.id > 10 {
				t.Errorf("%d of 10 answered, up to number %d: %v", reached, l.id, err)
			}
		})
	}
}
