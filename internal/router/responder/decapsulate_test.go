package responder

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/policy"
)

func TestManyTunnelsCannotFloodOneInnerSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newResponder()
		r.Policy.Decapsulate, r.Policy.PerSourcePerSecond = policy.InIPv4, 10
		answered := func() (inner int) {
			for source := range byte(50) {
				reply, err := r.Answer(&Taken{Kind: Expired, Bytes: ipv4(100+source, 9, encap.ProtocolIPv4, probe), Arrival: 2, Departure: 3})
				if to := reply.Destination.As4()[3]; err != nil || reply.Decapsulated != (to == 1) || to != 1 && to != 100+source {
					t.Fatalf("%+v, %v", reply, err)
				}
				if reply.Decapsulated {
					inner++
				}
			}
			return inner
		}
		first := answered()
		time.Sleep(time.Second / 2)
		if second := answered(); first != 10 || second != 5 {
			t.Errorf("%d replies at once, and %d half a second later", first, second)
		}
	})
}
