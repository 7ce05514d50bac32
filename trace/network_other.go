//go:build !linux

package trace

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
)

func openNetwork(netip.Addr, Options) (network, error) {
	return nil, fmt.Errorf("tracing needs Linux and cannot work on %s: %w", runtime.GOOS, errors.ErrUnsupported)
}

func openWithQuotes(target netip.Addr, o Options) (network, error) { return openNetwork(target, o) }

func oneWayOut(netip.Addr) bool { return false }
