//go:build !linux

package probe

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

var errSystem = fmt.Errorf("sending PROBE requests needs Linux, and this is %s: %w", runtime.GOOS, errors.ErrUnsupported)

type socket struct{}

func open(netip.Addr, Options) (*socket, error) { return nil, errSystem }

func (*socket) close() {}

func (*socket) exchange(context.Context, *icmpext.ProbeRequest, time.Duration) (Result, error) {
	return Result{}, errSystem
}
