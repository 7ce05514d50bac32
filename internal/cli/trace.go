package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/lookup/hopinfo"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
	"github.com/whichhop/whichhop/trace"
)

func newTraceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace HOST... [PACKETLEN]",
		Short: "Trace a path, and name its routers, interfaces and next hops",
		Long: `Trace the path to each host. Where a router tells, a hop shows its name, the
interfaces that the probe came in on and would have left by, and the next hop.
All probes of a trace are one flow. The default, UDP, needs no privilege on
Linux and macOS.
A host may be a name, an address, HOST:PORT or a URL, and most flags of traceroute
and mtr work. A last argument of digits is the size of a probe, with its IP
header.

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
  whichhop trace -n --format json 192.0.2.1 192.0.2.2 | jq .reached
  whichhop trace -n --targets hosts.txt --rate 1000 --format json`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags, format := addTraceFlags(cmd), traceFormatFlag(cmd)
	flags.addProbeFlags(cmd)
	lookups := addLookupFlags(cmd)
	list := addListFlags(cmd)
	rate := cmd.Flags().Int("rate", 0, fmt.Sprintf("send at most this many `probes` a second (default %d with --targets)", trace.DefaultRate))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		bulk := list.given()
		hosts, err := list.hosts(flags, args)
		switch {
		case err != nil:
			return err
		case bulk && flags.direct.DiscoverMTU:
			return errors.New("--mtu does not work with --targets: name the hosts as arguments")
		case cmd.Flags().Changed("rate") && *rate < 1:
			return errors.New("--rate must be at least 1")
		}
		job := traceJob{cmd: cmd, flags: flags, rate: *rate}
		if job.options, err = flags.options(); err != nil {
			return err
		}
		if job.finder, err = lookups.finder(!flags.numeric); err != nil {
			return err
		}
		job.results = &resultWriter{out: cmd.OutOrStdout(), format: format.value, every: flags.every, maxTTL: job.options.MaxTTL}
		if bulk {
			err = (&bulkJob{traceJob: job, list: list}).run()
		} else {
			err = job.all(hosts)
		}
		return cmp.Or(job.results.close(), err)
	}
	return cmd
}

// traceJob is one run of the trace command.
type traceJob struct {
	cmd     *cobra.Command
	flags   *traceFlags
	options trace.Options
	results *resultWriter
	finder  hopinfo.Finder
	rate    int // zero unless --rate is given
}

// all traces the hosts in turn. One that does not resolve, or has no route, does not stop the rest.
func (j traceJob) all(hosts []string) error {
	ctx := j.cmd.Context()
	var (
		status exitStatus
		said   string
	)
	if j.rate > 0 {
		j.options.SendWait = max(j.options.SendWait, time.Second/time.Duration(j.rate))
	}
	for i, host := range hosts {
		if i > 0 { // a trace spaces only its own probes
			select {
			case <-time.After(j.options.SendWait):
			case <-ctx.Done():
			}
		}
		target, options, err := j.flags.resolve(ctx, host, j.options)
		if ctx.Err() != nil {
			return max(status, errBadAnswer)
		}
		if err != nil {
			complain(j.cmd.ErrOrStderr(), err)
			status = statusFailure
			continue
		}
		reached, err := j.one(ctx, target, options)
		if _, own := errors.AsType[traceError](err); own {
			// What is wrong for every host, such as a missing privilege, is said once.
			if err.Error() != said {
				complain(j.cmd.ErrOrStderr(), err)
			}
			status, said = statusFailure, err.Error()
		} else if err != nil {
			return err
		} else if !reached {
			status = max(status, errBadAnswer)
		}
	}
	return passStatus(int(status), nil)
}

// traceError is a failure of one trace, and not of the output.
type traceError struct{ error }

func (e traceError) Unwrap() error { return e.error }

// one traces on a goroutine of its own, so that neither DNS nor a slow reader
// of the output delays a probe.
func (j traceJob) one(ctx context.Context, target trace.Target, options trace.Options) (reached bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		result trace.Result
		runErr error
	)
	found := make(chan func() []trace.Hop, 255) // room for every TTL
	known := hopinfo.Cache{Finder: j.finder}
	options.OnHop = func(hop trace.Hop) { found <- known.StartHops(ctx, []trace.Hop{hop}) }
	go func() {
		defer close(found)
		result, runErr = trace.Run(ctx, target.Address, options)
	}()

	out := j.cmd.OutOrStdout()
	text := report.Trace{Out: out, Target: target, Colour: style.WantsColour(out), Every: j.flags.every}
	hops := []trace.Hop{}
	for await := range found {
		hops = append(hops, await()...)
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
		return false, traceError{runErr}
	}
	result.Target, result.Hops = target, known.StartHops(ctx, result.Hops)()
	if j.results.format != "text" || result.Graph != nil {
		return result.Reached, j.results.write(result, interrupted)
	}
	if err := text.Corrections(hops, result.Hops); err != nil {
		return false, err
	}
	return result.Reached, text.Summary(result, interrupted)
}
