//go:build stock

package routers_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// onlyLink wants one fault, on one link. The rate leaves an emulated processor time to spare.
func onlyLink(t *testing.T, l *labtest.Lab, kind locate.Kind, label string) locate.Fault {
	t.Helper()
	var r locate.Result
	l.Do("a", func() (err error) {
		o := locate.Options{LossPercent: 10, Rate: 200, Time: 2 * time.Minute}
		r, err = locate.Run(t.Context(), []trace.Target{{Address: netip.MustParseAddr(targets[0])}}, o)
		return err
	})
	if len(r.Faults) != 1 || r.Faults[0].Kind != kind || len(r.Faults[0].Links) != 1 || r.Faults[0].Links[0].Label != label {
		t.Fatalf("want %s on %s: %+v\n%s", kind, label, r.Faults, r.Summary)
	}
	return r.Faults[0]
}

func TestLocateNamesAMemberOfABond(t *testing.T) {
	l := bundled(t, bond("top", hashed)+":")
	if err := l.Break("b", "m2", lab.Fault{LossPercent: 25, OneWay: true}); err != nil {
		t.Fatal(err)
	}
	answer(t, l, targets[0], 3, trace.Options{})
	onlyLink(t, l, locate.Loss, "b top[m2] -> c top[m2]")
}

func TestLocateNamesASlowLink(t *testing.T) {
	t.Parallel()
	network := labtest.Load(t, "unnumbered")
	network.Serve = open
	l := labtest.Start(t, network)
	l.Sh("spine", "ip route add 10.2.0.2 via inet6 fe80::4 dev swp3") // this kernel's routers all hash alike
	l.Sh("leaf-1", "tc qdisc add dev swp2 root netem delay 5ms")
	if f := onlyLink(t, l, locate.Delay, "leaf-1 swp2 -> spine swp2"); f.DelayMillis < 3 || f.DelayMillis > 10 {
		t.Error(f.Message)
	}
}
