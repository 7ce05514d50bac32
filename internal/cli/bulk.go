package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/whichhop/whichhop/internal/hostname"
	"github.com/whichhop/whichhop/internal/report"
	"github.com/whichhop/whichhop/internal/targets"
	"github.com/whichhop/whichhop/trace"
)

// lookupsAtOnce bounds the targets that wait for DNS, in each direction.
const lookupsAtOnce = 32

// withBulk gives the trace command --targets and --rate.
func withBulk(cmd *cobra.Command, flags *traceFlags, format *choice) *cobra.Command {
	file := cmd.Flags().String("targets", "", "trace at once the hosts in this `file`, one a line (- for standard input)")
	rate := cmd.Flags().Int("rate", trace.DefaultRate, "with --targets, send at most this many `probes` a second")
	cmd.Example += "\n  whichhop trace -n --targets hosts.txt --rate 1000 --format json"
	oneByOne := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch bulk := cmd.Flags().Changed("targets"); {
		case !bulk && cmd.Flags().Changed("rate"):
			return errors.New("--rate works only with --targets: list the hosts in a file, or pipe them to --targets -")
		case !bulk:
			return oneByOne(cmd, args)
		case *rate < 1:
			return errors.New("--rate must be at least 1")
		}
		hosts, err := flags.takePacketLen(append([]string{*file}, args...))
		if err != nil {
			return err
		}
		if len(hosts) > 1 {
			return fmt.Errorf("--targets takes the place of hosts: put %q in the list", hosts[1])
		}
		options, err := flags.options()
		if err != nil {
			return err
		}
		results := &resultWriter{out: cmd.OutOrStdout(), format: format.value, every: flags.every, maxTTL: options.MaxTTL}
		job := &bulkJob{traceJob: traceJob{cmd: cmd, flags: flags, options: options, results: results}, file: *file}
		err = job.run(*rate)
		return cmp.Or(results.close(), err)
	}
	return cmd
}

// bulkJob is one run of the trace command with --targets. Reading, tracing and
// printing each have a goroutine, and each holds back the one before it.
type bulkJob struct {
	traceJob
	file  string
	tally *report.Tally
	names hostname.Cache
	// fail ends the run with an error.
	fail               context.CancelCauseFunc
	badLine, unreached atomic.Bool
	listed             atomic.Bool
}

func (j *bulkJob) run(rate int) error {
	list := j.cmd.InOrStdin()
	if j.file == "-" {
		j.file = "standard input"
	} else {
		f, err := os.Open(j.file)
		if err != nil {
			return fmt.Errorf("--targets: %w", err)
		}
		defer f.Close()
		list = f
	}
	j.names.Reverse = hostname.Reverse{Lookup: net.DefaultResolver.LookupAddr, Timeout: 2 * time.Second}
	j.tally = report.NewTally(j.cmd.OutOrStdout(), j.cmd.ErrOrStderr(), func() int { return countTargets(list) })
	defer j.tally.Close()
	var ctx context.Context
	ctx, j.fail = context.WithCancelCause(j.cmd.Context())
	defer j.fail(nil)

	// The live heap is small and turns over fast. Untouched, this costs no
	// memory of its own, and has the collector run a third as often.
	defer runtime.KeepAlive(make([]byte, 16<<20))

	// The reader is not waited for, since it may be blocked on a pipe.
	requests := make(chan trace.Request, lookupsAtOnce)
	go j.read(ctx, list, requests)
	prints, printed := make(chan func(), lookupsAtOnce), make(chan struct{})
	go func() {
		defer close(printed)
		for next := range prints {
			next()
		}
	}()
	err := trace.RunBulk(ctx, requests, trace.BulkOptions{Options: j.options, Rate: rate}, func(o trace.Outcome) { prints <- j.printer(ctx, o) })
	close(prints)
	<-printed

	interrupted := j.cmd.Context().Err() != nil
	switch err = cmp.Or(context.Cause(ctx), err); {
	case err != nil && !interrupted:
		return err
	case j.badLine.Load():
		return exitStatus(statusFailure)
	case interrupted || j.unreached.Load():
		return errBadAnswer
	case !j.listed.Load():
		return fmt.Errorf("%s lists no targets", j.file)
	}
	return nil
}

// countTargets reads ahead in a regular file, and gives 0 for anything else.
func countTargets(list io.Reader) (n int) {
	f, ok := list.(*os.File)
	if !ok {
		return 0
	}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		for _, err := range targets.Read(io.NewSectionReader(f, 0, info.Size())) {
			if err == nil {
				n++
			}
		}
	}
	return n
}

func (j *bulkJob) read(ctx context.Context, list io.Reader, requests chan<- trace.Request) {
	defer close(requests)
	network := resolverNetwork(j.flags.ipv4, j.flags.ipv6, j.options.Source)
	request := func(line targets.Line) {
		address, err := hostname.Resolve(ctx, network, line.Host)
		if err == nil {
			select {
			case requests <- trace.Request{Target: trace.Target{Name: line.Host, Address: address}, Tag: line.Number}:
			case <-ctx.Done():
			}
		} else if ctx.Err() == nil {
			j.complain(line.Number, err)
		}
	}
	var lookups errgroup.Group
	lookups.SetLimit(lookupsAtOnce)
	for line, err := range targets.Read(list) {
		if err != nil {
			j.fail(fmt.Errorf("--targets: %w", err))
		}
		if ctx.Err() != nil {
			break
		}
		j.listed.Store(true)
		if line.Err != nil {
			j.complain(line.Number, line.Err)
		} else if _, err := netip.ParseAddr(line.Host); err == nil {
			request(line)
		} else {
			lookups.Go(func() error { request(line); return nil })
		}
	}
	_ = lookups.Wait() // none fails
}

func (j *bulkJob) complain(line int, err error) {
	j.badLine.Store(true)
	j.tally.Failure(func() { complain(j.cmd.ErrOrStderr(), fmt.Errorf("%s, line %d: %w", j.file, line, err)) })
}

// printer starts to look up the responders that did not name themselves, and
// returns a function that waits for the names and prints the outcome.
func (j *bulkJob) printer(ctx context.Context, o trace.Outcome) func() {
	interrupted := errors.Is(o.Err, context.Canceled)
	if o.Err != nil && !interrupted {
		return func() { j.complain(o.Tag, o.Err) }
	}
	names := map[*string]func() string{}
	for _, hop := range o.Result.Hops {
		for i := range hop.Responders {
			if r := &hop.Responders[i]; !j.flags.numeric && r.Extensions.Node.Name.IsZero() {
				names[&r.Name] = j.names.Start(ctx, r.Address)
			}
		}
	}
	return func() {
		for name, await := range names {
			*name = await()
		}
		if !o.Result.Reached {
			j.unreached.Store(true)
		}
		j.tally.Result(func() {
			if err := j.results.write(o.Result, interrupted); err != nil {
				j.fail(err)
			}
		})
	}
}
