//go:build !linux

package daemon

import (
	"context"
	"errors"
	"log/slog"

	"github.com/whichhop/whichhop/internal/router/policy"
)

var errSystem = errors.New("serve works only on Linux")

// Run reports that this system cannot answer.
func Run(context.Context, string, *slog.Logger) error { return errSystem }

// Rules reports the same.
func Rules(*policy.Policy) (string, error) { return "", errSystem }
