package trace_test

import (
	"errors"
	"net/netip"
	"os"
	"syscall"
	"testing"

	"github.com/whichhop/whichhop/internal/testenv"
	"github.com/whichhop/whichhop/trace"
)

func TestLoopback(t *testing.T) {
	for _, protocol := range []trace.Protocol{trace.UDP, trace.ICMP, trace.TCP} {
		for _, address := range []string{"127.0.0.1", "::1"} {
			t.Run(string(protocol)+" "+address, func(t *testing.T) {
				t.Parallel()
				target := netip.MustParseAddr(address)
				r, err := trace.Run(t.Context(), target, trace.Options{Protocol: protocol, Port: 33434, Source: target, MaxTTL: 2})
				if errors.Is(err, os.ErrPermission) || errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) {
					testenv.Skip(t, err.Error())
				}
				if err != nil || !r.Reached || len(r.Hops) != 1 || len(r.Hops[0].Responders[0].RTTMillis) != 3 {
					t.Errorf("got %+v, %v", r, err)
				}
			})
		}
	}
}
