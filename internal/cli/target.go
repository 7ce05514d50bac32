package cli

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/whichhop/whichhop/internal/input/targets"
	"github.com/whichhop/whichhop/internal/lookup/hostname"
	"github.com/whichhop/whichhop/trace"
)

// resolve returns the target that an argument names, and the options with any port that it gives.
func (t *traceFlags) resolve(ctx context.Context, arg string, o trace.Options) (trace.Target, trace.Options, error) {
	typed, err := targets.Parse(arg)
	if err != nil {
		return trace.Target{}, o, explainNoHost(arg, err)
	}
	switch port := typed.PortFor(string(o.Protocol)); {
	case port != 0 && t.direct.Port == 0:
		o.Port = port
	case port != 0 && typed.Port != 0 && port != t.direct.Port:
		return trace.Target{}, o, fmt.Errorf("%q is given with port %d, and -p says %d: leave one out", typed.Host, port, t.direct.Port)
	}
	address, err := hostname.Resolve(ctx, resolverNetwork(t.ipv4, t.ipv6, o.Source), typed.Host)
	if err != nil {
		err = explainNoHost(arg, err)
	}
	return trace.Target{Name: typed.Host, Address: address}, o, err
}

// explainNoHost adds what to type if an argument looks like the value of mtr's -I,
// -F or -U, which take none here.
func explainNoHost(arg string, err error) error {
	info, statErr := os.Stat(arg)
	switch {
	case errors.Is(err, context.Canceled):
	case isInterface(arg):
		return fmt.Errorf("%w. To send by that interface, as mtr's -I does, type -i %s", err, arg)
	case statErr == nil && info.Mode().IsRegular():
		return fmt.Errorf("%w. To read hosts from that file, as mtr's -F does, type --targets %q", err, arg)
	case isNumber(arg):
		return fmt.Errorf("%w. A packet length goes after the hosts, and in place of mtr's -U use -m", err)
	}
	return err
}
