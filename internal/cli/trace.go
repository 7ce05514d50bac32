package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/hopinfo"
	"github.com/whichhop/whichhop/internal/hostname"
	"github.com/whichhop/whichhop/internal/report"
	"github.com/whichhop/whichhop/trace"
)

func newTraceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace HOST... [PACKETLEN]",
		Short: "Trace a path, and name its routers, interfaces and next hops",
		Long: `Trace the path to each host. Where a router tells, a hop shows its name, the
interfaces that the probe came in on and would have left by, and the next hop.
All probes of a trace are one flow. The default, UDP, needs no privilege.
A last argument of digits is the size of a probe, with its IP header.

Marks: * no reply, !H host unreachable, !N no route, !X prohibited or rejected,
!P protocol unreachable, !F too big, F=N the MTU that --mtu found.

Exit status: 0 if every host was reached, 1 if not, 2 for a wrong call or a
local failure.`,
		Example: `  whichhop trace example.net
  whichhop trace -e -6 example.net             # every field, over IPv6
  whichhop trace --multipath example.net       # every parallel path
  sudo whichhop trace -T -p 443 example.net    # the way that HTTPS goes
  whichhop trace --mtu example.net             # where the path narrows
  whichhop trace -F example.net 1500           # whether 1500 bytes get through
  whichhop trace -A --mmdb City.mmdb example.net  # ASes and places
  whichhop trace --sport 40000 192.0.2.1       # the same flow on every run
  whichhop trace -n --format json 192.0.2.1 192.0.2.2 | jq .reached`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags, format := addTraceFlags(cmd), traceFormatFlag(cmd)
	flags.addProbeFlags(cmd)
	lookups := addLookupFlags(cmd)
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		for _, name := range []string{"mtu", "as-path-lookups", "mmdb"} {
			if cmd.Flags().Changed("targets") && cmd.Flags().Changed(name) {
				return fmt.Errorf("--%s does not work with --targets: name the hosts as arguments", name)
			}
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		hosts, err := flags.takePacketLen(args)
		if err != nil {
			return err
		}
		if len(hosts) == 0 {
			return errors.New(`name a host to trace (see "whichhop trace --help")`)
		}
		options, err := flags.options()
		if err != nil {
			return err
		}
		finder, err := lookups.finder(!flags.numeric)
		if err != nil {
			return err
		}
		results := &resultWriter{out: cmd.OutOrStdout(), format: format.value, every: flags.every, maxTTL: options.MaxTTL}
		err = traceJob{cmd: cmd, flags: flags, options: options, results: results, finder: finder}.all(hosts)
		return cmp.Or(results.close(), err)
	}
	return withBulk(cmd, flags, format)
}

// traceJob is one run of the trace command.
type traceJob struct {
	cmd     *cobra.Command
	flags   *traceFlags
	options trace.Options
	results *resultWriter
	finder  hopinfo.Finder
}

// all traces the hosts in turn. One that does not resolve does not stop the rest.
func (j traceJob) all(hosts []string) error {
	ctx := j.cmd.Context()
	var status exitStatus
	for _, host := range hosts {
		address, err := hostname.Resolve(ctx, resolverNetwork(j.flags.ipv4, j.flags.ipv6, j.options.Source), host)
		if ctx.Err() != nil {
			return max(status, errBadAnswer)
		}
		if err != nil {
			complain(j.cmd.ErrOrStderr(), err)
			status = statusFailure
			continue
		}
		reached, err := j.one(ctx, trace.Target{Name: host, Address: address})
		if err != nil {
			return err
		}
		if !reached {
			status = max(status, errBadAnswer)
		}
	}
	return passStatus(int(status), nil)
}

// one traces on a goroutine of its own, so that neither DNS nor a slow reader
// of the output delays a probe.
func (j traceJob) one(ctx context.Context, target trace.Target) (reached bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		result trace.Result
		runErr error
	)
	found := make(chan func() trace.Hop, 255) // room for every TTL
	options := j.options
	options.OnHop = func(hop trace.Hop) { found <- j.finder.StartHop(ctx, hop) }
	go func() {
		defer close(found)
		result, runErr = trace.Run(ctx, target.Address, options)
	}()

	out := j.cmd.OutOrStdout()
	text := report.Trace{Out: out, Target: target, Colour: report.WantsColour(out), Every: j.flags.every}
	hops := []trace.Hop{}
	for await := range found {
		hops = append(hops, await())
		if j.results.format != "text" {
			continue
		}
		// The header waits for a hop, so that a failure is the only line.
		if len(hops) == 1 {
			if err := text.Header(options.Protocol, options.MaxTTL); err != nil {
				return false, err
			}
		}
		if err := text.Hop(hops[len(hops)-1]); err != nil {
			return false, err
		}
	}
	interrupted := errors.Is(runErr, context.Canceled)
	if runErr != nil && !interrupted {
		return false, runErr
	}
	if result.Target = target; result.Graph == nil {
		result.Hops = hops
	} else {
		result.Hops = j.finder.Hops(ctx, result.Hops)
	}
	if j.results.format != "text" || result.Graph != nil {
		return result.Reached, j.results.write(result, interrupted)
	}
	return result.Reached, text.Summary(result, interrupted)
}
