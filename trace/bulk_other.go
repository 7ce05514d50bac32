//go:build !linux

package trace

import (
	"context"
	"net/netip"
)

func runBulk(_ context.Context, _ <-chan Request, o BulkOptions, _ func(Outcome)) error {
	_, err := openNetwork(netip.Addr{}, o.Options) // it says why not
	return err
}
