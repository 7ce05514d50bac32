//go:build !linux

package lab

import (
	"context"
	"errors"
)

var errSystem = errors.New("lab networks are made of Linux namespaces, and this is not Linux")

// Demo reports that this system has no namespaces.
func (Session) Demo(context.Context, []*Network) (int, error) { return 0, errSystem }

// Run reports that this system has no namespaces.
func (Session) Run(*Network, []string) (int, error) { return 0, errSystem }

// On reports that this system has no namespaces.
func (Session) On(string, []string) (int, error) { return 0, errSystem }

// Break reports that this system has no namespaces.
func (Session) Break(Port, Fault) error { return errSystem }

// Mend reports that this system has no namespaces.
func (Session) Mend(Port) error { return errSystem }
