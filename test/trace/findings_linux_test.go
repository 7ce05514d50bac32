// Package trace_test runs the tracer on networks with a known fault.
package trace_test

import (
	"slices"
	"testing"

	"github.com/whichhop/whichhop/internal/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestFindings(t *testing.T) {
	for name, c := range map[string]struct {
		onC  string
		want []trace.Finding
	}{
		"healthy":  {"true", nil},
		"no route": {"ip route del 10.2.0.0/24", []trace.Finding{{Kind: trace.NoRoute, TTL: 2, Message: "stops at 10.3.0.2: it reports no route to 10.2.0.2"}}},
		"filtered": {"ip route replace prohibit 10.2.0.0/24", []trace.Finding{{Kind: trace.Filtered, TTL: 2, Message: "stops at 10.3.0.2: it reports that the probe is prohibited"}}},
		"loop":     {"ip route replace 10.2.0.0/24 via 10.3.0.1", []trace.Finding{{Kind: trace.Loop, TTL: 1, Message: "loops: b answers at hops 1, 3 and 5"}}},
		"dead next hop": {
			"ip route replace 10.2.0.0/24 via 10.5.0.9; ip neigh add 10.5.0.9 dev swp2 nud failed",
			[]trace.Finding{{Kind: trace.DeadNextHop, TTL: 2, Message: "c: next hop 10.5.0.9 on swp2 does not answer ARP"}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.Start(t, labtest.Load(t, "diamond"))
			l.Sh("b", "ip route replace 10.2.0.0/24 via 10.3.0.2")
			l.Sh("c", c.onC)
			if got := l.Trace("a", "-q1", "-N1", "-m5", "-w4", "10.2.0.2"); !slices.Equal(got.Findings, c.want) {
				t.Errorf("%+v\n%+v", got.Findings, got.Hops)
			}
		})
	}
}
