//go:build !linux

package socket

import (
	"errors"
	"fmt"
	"runtime"
)

func openSystem(Config) (Socket, error) {
	return nil, fmt.Errorf("sending probes needs Linux and cannot work on %s: %w", runtime.GOOS, errors.ErrUnsupported)
}
