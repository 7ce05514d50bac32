package cli

import (
	"context"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

// usualGrace is how long a command gets to print what it has, after a signal.
const usualGrace = 2 * time.Second

// echoTime is how long further signals are taken for the first.
const echoTime = 100 * time.Millisecond

// graceKey finds in a command's context how long it gets.
type graceKey struct{}

// setGrace gives a command that has more to wind up another time to do it in.
func setGrace(cmd *cobra.Command, d time.Duration) {
	if grace, ok := cmd.Context().Value(graceKey{}).(*atomic.Int64); ok {
		grace.Store(int64(d))
	}
}

// interruptibly returns the status of run, whose context ends at the first SIGINT
// or SIGTERM. It does not wait for a run that is stuck, as on a pipe that nobody
// reads or writes: it then returns a shell's status for that signal. A second
// signal ends the process at once.
func interruptibly(run func(context.Context) int) int {
	var grace atomic.Int64
	grace.Store(int64(usualGrace))
	ctx, cancel := context.WithCancel(context.WithValue(context.Background(), graceKey{}, &grace))
	defer cancel()
	signals, done := make(chan os.Signal, 1), make(chan int, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	go func() { done <- run(ctx) }()

	killed := 128 + int(syscall.SIGINT)
	select {
	case status := <-done:
		return status
	case s := <-signals:
		if s == syscall.SIGTERM {
			killed = 128 + int(syscall.SIGTERM)
		}
	}
	// timeout(1) sends its signal twice, to the process and then to its group.
	defer time.AfterFunc(echoTime, func() { signal.Stop(signals) }).Stop()
	cancel()
	select {
	case status := <-done:
		return status
	case <-time.After(time.Duration(grace.Load())):
		return killed
	}
}
