package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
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
	list     *listFlags
	format   *choice
	interval string
	rounds   int
	report   bool
}

func newWatchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch HOST... [PACKETLEN]",
		Short: "Keep tracing a path, with loss, latency, path changes and outages on a live screen",
		Long: `Probe every hop once a round, and show loss and round trips for each router,
what it says of itself, and a log of path changes and outages. Loss that later
hops do not share is shown as rate limiting. All probes are one flow; with
--multipath, flows that cover every path take turns.

Keys: arrows choose a router, d details, l log, p pause, r reset, n DNS, ? help,
q quit. With several hosts, left and right choose one. The report is printed on
leaving. With --report, --format json or csv, or if the output is not a terminal,
there is no screen and 10 rounds are the default. --format jsonl prints a line as
each round ends, until it is stopped. Most flags of mtr work.

Exit status: 0 if every host answered, 1 if one never did, 2 for a wrong call or
a local failure.`,
		Example: `  whichhop watch example.net
  whichhop watch --multipath example.net            # every parallel path
  whichhop watch -I --interval 0.2 example.net      # five rounds a second
  whichhop watch -c 60 --report example.net         # a table for a ticket
  whichhop watch example.net example.org            # several hosts on one screen
  whichhop watch --format jsonl example.net >> night.jsonl
  whichhop watch --format json example.net | jq .loss_percent`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	w, f := &watchFlags{}, cmd.Flags()
	f.SortFlags = false
	f.IntVarP(&w.rounds, "count", "c", 0, "stop after this `number` of rounds for each flow; 0 for no limit")
	f.StringVar(&w.interval, "interval", "1", "`seconds` from one round to the next")
	f.BoolVarP(&w.report, "report", "r", false, "print a table at the end, with no live screen")
	w.format = formatFlag(cmd, "jsonl", "csv")
	w.list = addListFlags(cmd)
	w.traceFlags = borrowTraceFlags(cmd)
	w.lookups = addLookupFlags(cmd)
	cmd.RunE = w.run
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

func (w *watchFlags) run(cmd *cobra.Command, args []string) error {
	hosts, err := w.list.hosts(w.traceFlags, args)
	if err != nil {
		return err
	}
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
	ctx := cmd.Context()
	names := watch.NewNames(ctx, finder)
	var group watch.Group
	tooMany := fmt.Errorf(`one watch takes up to %d hosts: for more, use "whichhop exporter"`, watch.MaxHosts)
	err = w.list.eachTarget(w.traceFlags, hosts, options, hostLimit{watch.MaxHosts, tooMany}, func(target trace.Target, o trace.Options) {
		group = append(group, watch.NewSession(target, o, interval, names))
	})
	if ctx.Err() != nil {
		return errBadAnswer
	}
	if err != nil {
		return err
	}

	switch out := cmd.OutOrStdout(); {
	case w.format.value == "jsonl":
		err = stream(ctx, group, w.rounds, out)
	case !w.report && w.format.value == "text" && style.IsScreen(out):
		err = group.Show(ctx, w.rounds, out)
	default:
		if !cmd.Flags().Changed("count") {
			w.rounds = reportRounds
		}
		group.Run(ctx, w.rounds)
		names.Wait()
	}
	if err != nil {
		return err
	}
	return w.printReports(cmd, group)
}

// stream prints each round as it ends. A reader may fall some way behind before probing waits for it.
func stream(ctx context.Context, group watch.Group, rounds int, out io.Writer) (err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	lines := make(chan watch.Line, 1024)
	for _, session := range group {
		session.StreamTo(lines)
	}
	go func() {
		defer close(lines)
		group.Run(ctx, rounds)
	}()
	for line := range lines {
		if err == nil {
			err = report.JSON(out, line)
		}
		if err != nil {
			stop()
		}
	}
	return err
}

func (w *watchFlags) printReports(cmd *cobra.Command, group watch.Group) error {
	results := &resultWriter{out: cmd.OutOrStdout(), format: w.format.value, every: w.every}
	var status exitStatus
	said := ""
	for _, session := range group {
		if err := session.Err(); err != nil {
			if err.Error() != said { // what is wrong for every host is said once
				complain(cmd.ErrOrStderr(), err)
			}
			status, said = statusFailure, err.Error()
			continue
		}
		r := session.Report()
		if !r.Reached {
			status = max(status, errBadAnswer)
		}
		if w.format.value == "jsonl" {
			continue
		}
		if err := results.writeWatch(&r); err != nil {
			return err
		}
	}
	return passStatus(int(status), nil)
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
