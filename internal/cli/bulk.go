package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/whichhop/whichhop/internal/input/targets"
	"github.com/whichhop/whichhop/internal/lookup/hopinfo"
	"github.com/whichhop/whichhop/internal/lookup/hostname"
	"github.com/whichhop/whichhop/trace"
)

// lookupsAtOnce bounds the targets that wait for DNS, in each direction.
const lookupsAtOnce = 32

// bulkJob is one run of the trace command with --targets. Reading, tracing and
// printing each have a goroutine, and each holds back the one before it.
type bulkJob struct {
	traceJob
	list  *listFlags
	tally *tally
	known hopinfo.Cache
	// fail ends the run with an error.
	fail               context.CancelCauseFunc
	badLine, unreached atomic.Bool
	listed             atomic.Bool
}

func (j *bulkJob) run() error {
	list, err := j.list.open()
	if err != nil {
		return err
	}
	defer list.Close()
	j.known.Finder = j.finder
	j.tally = newTally(j.cmd.OutOrStdout(), j.cmd.ErrOrStderr(), func() int { return j.list.count(list) })
	defer j.tally.bar.Close()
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
	err = trace.RunBulk(ctx, requests, trace.BulkOptions{Options: j.options, Rate: j.rate}, func(o trace.Outcome) { prints <- j.printer(ctx, o) })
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
		return fmt.Errorf("%s lists no targets", j.list.name())
	}
	return nil
}

func (j *bulkJob) read(ctx context.Context, list io.Reader, requests chan<- trace.Request) {
	defer close(requests)
	network := resolverNetwork(j.flags.ipv4, j.flags.ipv6, j.options.Source)
	request := func(line targets.Line) {
		address, err := hostname.Resolve(ctx, network, line.Host)
		if err == nil {
			select {
			case requests <- trace.Request{Target: trace.Target{Name: line.Name, Address: address}, Tag: line.Number}:
			case <-ctx.Done():
			}
		} else if ctx.Err() == nil {
			j.complain(line.Number, err)
		}
	}
	var lookups errgroup.Group
	lookups.SetLimit(lookupsAtOnce)
	warn := func(err error) { j.tally.bar.Print(func() { complain(j.cmd.ErrOrStderr(), err) }) }
	for line, err := range j.list.read(list, j.options, warn) {
		if err != nil {
			j.fail(err)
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
	j.tally.failure(func() { complain(j.cmd.ErrOrStderr(), j.list.at(line, err)) })
}

// printer starts to look up the responders, and returns a function that waits
// for what is found and prints the outcome.
func (j *bulkJob) printer(ctx context.Context, o trace.Outcome) func() {
	interrupted := errors.Is(o.Err, context.Canceled)
	if o.Err != nil && !interrupted {
		return func() { j.complain(o.Tag, o.Err) }
	}
	await := j.known.StartHops(ctx, o.Result.Hops)
	return func() {
		o.Result.Hops = await()
		if !o.Result.Reached {
			j.unreached.Store(true)
		}
		j.tally.result(func() {
			if err := j.results.write(o.Result, interrupted); err != nil {
				j.fail(err)
			}
		})
	}
}
