package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
	"github.com/whichhop/whichhop/internal/view/watch"
	"github.com/whichhop/whichhop/trace"
)

// reportRounds is the length of a report for which -c is not given.
const reportRounds = 10

// watchFlags are the flags of the watch command.
type watchFlags struct {
	*traceFlags
	lookups  *lookupFlags
	format   *choice
	interval string
	rounds   int
	report   bool
}

func newWatchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch HOST [PACKETLEN]",
		Short: "Keep tracing a path, with loss, latency, path changes and outages on a live screen",
		Long: `Probe every hop once a round, and show loss and round trips for each router,
what it says of itself, and a log of path changes and outages. Loss that later
hops do not share is shown as rate limiting. All probes are one flow; with
--multipath, flows that cover every path take turns.

Keys: arrows choose a router, d details, l log, p pause, r reset, n DNS, ? help,
q quit. The report is printed on leaving. With --report or --format json, or if
the output is not a terminal, there is no screen and 10 rounds are the default.

Exit status: 0 if the host answered, 1 if it never did, 2 for a wrong call or a
local failure.`,
		Example: `  whichhop watch example.net
  whichhop watch --multipath example.net            # every parallel path
  whichhop watch -I --interval 0.2 example.net      # five rounds a second
  whichhop watch -c 60 --report example.net         # a table for a ticket
  whichhop watch --format json example.net | jq .loss_percent`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	w, f := &watchFlags{}, cmd.Flags()
	f.SortFlags = false
	f.IntVarP(&w.rounds, "count", "c", 0, "stop after this `number` of rounds for each flow; 0 for no limit")
	f.StringVar(&w.interval, "interval", "1", "`seconds` from one round to the next")
	f.BoolVarP(&w.report, "report", "r", false, "print a table at the end, with no live screen")
	w.format = formatFlag(cmd)
	w.traceFlags = borrowTraceFlags(cmd)
	w.lookups = addLookupFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		hosts, err := w.takePacketLen(args)
		if err != nil {
			return err
		}
		if len(hosts) > 1 {
			if _, _, err := w.resolve(cmd.Context(), hosts[0], trace.Options{}); err != nil {
				return err
			}
		}
		if len(hosts) != 1 {
			return errors.New(`name one host to watch (see "whichhop watch --help")`)
		}
		return w.run(cmd, hosts[0])
	}
	return cmd
}

// borrowTraceFlags adds those of trace's flags that mean something in a watch.
func borrowTraceFlags(cmd *cobra.Command) *traceFlags {
	lender := &cobra.Command{}
	flags := addTraceFlags(lender)
	flags.addProbeFlags(lender)
	for name := range strings.FieldsSeq(`ipv4 ipv6 icmp tcp udp protocol numeric extensions first max-hops wait port sport source interface tos fwmark
		dont-fragment multipath token-file layout multipath-class underlay-class strict`) {
		cmd.Flags().AddFlag(lender.Flags().Lookup(name))
	}
	// A round is shown once its probes have had their time, so trace's five
	// seconds would make an outage slow to appear.
	flags.wait = "2,3,10"
	cmd.Flags().Lookup("wait").DefValue = flags.wait
	return flags
}

func (w *watchFlags) run(cmd *cobra.Command, host string) error {
	options, err := w.options()
	if err != nil {
		return err
	}
	interval, err := parseInterval(w.interval)
	if err != nil {
		return err
	}
	if w.rounds < 0 {
		return errors.New("-c must be a number of rounds, or 0 for no limit")
	}
	finder, err := w.lookups.finder(!w.numeric)
	if err != nil {
		return err
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	target, options, err := w.resolve(ctx, host, options)
	if ctx.Err() != nil {
		return errBadAnswer
	}
	if err != nil {
		return err
	}

	names := watch.NewNames(ctx, finder)
	session := watch.NewSession(target, options, interval, names)
	if !w.report && w.format.value == "text" && style.IsScreen(out) {
		err = session.Show(ctx, w.rounds, out)
	} else {
		if !cmd.Flags().Changed("count") {
			w.rounds = reportRounds
		}
		if err = session.Run(ctx, w.rounds); err == nil {
			names.Wait()
		}
	}
	if err != nil && !errors.Is(err, context.Canceled) {
		return err
	}

	result := session.Report()
	if w.format.value == "json" {
		err = report.JSON(out, result)
	} else {
		err = result.WriteText(out, w.every)
	}
	if err == nil && !result.Reached {
		return errBadAnswer
	}
	return err
}

// parseInterval reads seconds, or a time with a unit.
func parseInterval(text string) (time.Duration, error) {
	d, err := time.ParseDuration(strings.TrimSpace(text))
	if err != nil {
		d, err = time.ParseDuration(strings.TrimSpace(text) + "s")
	}
	if err != nil || d < 10*time.Millisecond || d > 24*time.Hour {
		return 0, fmt.Errorf("--interval %q: expected seconds from 0.01 to 86400, or a time such as 200ms", text)
	}
	return d, nil
}
