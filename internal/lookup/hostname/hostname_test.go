package hostname

import (
	"context"
	"net/netip"
	"testing"
	"time"
)

func TestReverse(t *testing.T) {
	quick := func(context.Context, string) ([]string, error) { return []string{"r1.example."}, nil }
	if got := (Reverse{quick, time.Hour}).Start(t.Context(), netip.IPv6Loopback())(); got != "r1.example" {
		t.Errorf("got %q", got)
	}
	hung := func(context.Context, string) ([]string, error) { <-t.Context().Done(); return nil, nil }
	ctx, cancel := context.WithCancel(t.Context())
	await := Reverse{hung, time.Hour}.Start(ctx, netip.IPv6Loopback())
	cancel()
	if got := await(); got != "" {
		t.Errorf("got %q from a hung resolver", got)
	}
}
