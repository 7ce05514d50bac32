//go:build !linux && !darwin && !freebsd && !windows

package socket

import (
	"errors"
	"fmt"
	"runtime"
)

func openSystem(Config) (Socket, error) {
	return nil, fmt.Errorf("sending probes needs Linux, macOS, FreeBSD or Windows, and cannot work on %s: %w", runtime.GOOS, errors.ErrUnsupported)
}
