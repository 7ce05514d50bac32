//go:build !linux

package daemon

import (
	"context"
	"errors"
	"log/slog"
)

// Run reports that this system cannot answer.
func Run(context.Context, string, *slog.Logger) error {
	return errors.New("serve works only on Linux")
}
