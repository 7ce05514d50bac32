package cli

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/exporter"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/token"
	"github.com/whichhop/whichhop/locate"
)

type exporterFlags struct {
	direct          exporter.Config // the fields that a flag sets as it is
	listen, keyFile string
	allow           []string
	wire            *wireFlags
}

func newExporterCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exporter --allow PREFIX",
		Short: "Trace on Prometheus's request",
		Long: `Serve /probe?target=HOST, which traces every path to the host and gives
reachability, hops, paths, dead members and round trips as Prometheus metrics.
A request may add protocol=udp|icmp|tcp, multipath=false and family=4|6.
With mode=locate it gives the faults that "whichhop locate" finds, and counts for
each link. /metrics is about the exporter itself.

Only addresses within --allow are traced. There is no authentication: whoever
can reach --listen can trace them.`,
		Example: `  whichhop exporter --allow 10.0.0.0/8 --allow fd00::/8
  curl 'http://127.0.0.1:9838/probe?target=10.2.0.2'`,
		Args: cobra.NoArgs,
	}
	e, f := &exporterFlags{}, cmd.Flags()
	f.SortFlags = false
	f.StringSliceVar(&e.allow, "allow", nil, "trace targets in these `prefixes` (default none)")
	f.StringVar(&e.listen, "listen", "127.0.0.1:9838", "serve HTTP on this `address:port`")
	f.IntVar(&e.direct.MaxTraces, "max-traces", 16, "refuse requests while this `number` of traces is under way")
	f.DurationVar(&e.direct.Timeout, "timeout", 30*time.Second, "longest `time` for a trace, unless the scrape timeout is shorter")
	f.IntVar(&e.direct.LocateRate, "locate-rate", locate.DefaultRate, "send at most this many `probes` a second for one request with mode=locate")
	f.IntVarP(&e.direct.Trace.MaxTTL, "max-hops", "m", 30, "stop at this `ttl`")
	f.Uint16VarP(&e.direct.Trace.Port, "port", "p", 0, "destination `port` of every probe (default 33434, or 80 for TCP)")
	f.StringVar(&e.keyFile, "token-file", "", "prove the key in this `file` to the routers, in UDP probes")
	e.wire = addWireFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config, err := e.config()
		if err != nil {
			return err
		}
		listener, err := net.Listen("tcp", e.listen)
		if err != nil {
			return fmt.Errorf("--listen: %w", err)
		}
		config.Log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
		if len(config.Allow) == 0 {
			config.Log.Warn("every target will be refused: give --allow")
		}
		config.Log.Info("ready", "listen", listener.Addr(), "allow", config.Allow)
		return exporter.Serve(cmd.Context(), listener, config)
	}
	return cmd
}

func (e *exporterFlags) config() (c exporter.Config, err error) {
	c = e.direct
	switch {
	case e.listen == "": // net.Listen would take every address
		return c, errors.New("--listen needs an address and a port, as in 127.0.0.1:9838")
	case c.MaxTraces < 1 || c.MaxTraces > 1024:
		return c, errors.New("--max-traces must be from 1 to 1024")
	case c.Timeout <= 0 || c.Timeout > time.Hour:
		return c, errors.New("--timeout must be above 0 and at most 1h")
	case c.LocateRate < 1:
		return c, errors.New("--locate-rate must be at least 1")
	case c.Trace.MaxTTL < 1 || c.Trace.MaxTTL > 128:
		return c, errors.New("--max-hops must be from 1 to 128")
	}
	for _, text := range e.allow {
		prefix, err := policy.ParsePrefix(strings.TrimSpace(text))
		if err != nil {
			return c, fmt.Errorf("--allow: %w", err)
		}
		c.Allow = append(c.Allow, prefix)
	}
	if e.keyFile != "" {
		if c.Trace.TokenKey, err = token.ReadKey(e.keyFile); err != nil {
			return c, err
		}
	}
	c.Trace.Wait = 2 * time.Second // so that a silent hop leaves time for the rest
	c.Trace.Wire, err = e.wire.options()
	return c, err
}
