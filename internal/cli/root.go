// Package cli turns a command line into one call to another package, and its
// result into output and an exit status.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/probing/socket"
)

// exitStatus is an error that ends the program with that status and prints
// nothing more: the command has already said what there is to say.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// errBadAnswer ends a command that worked and found something wrong, such as a
// target that was not reached. Any other error gives statusFailure.
const errBadAnswer = exitStatus(1)

const statusFailure = 2

// passStatus ends a command with a status, unless it failed.
func passStatus(status int, err error) error {
	if err == nil && status != 0 {
		return exitStatus(status)
	}
	return err
}

// Main runs one command line and returns its exit status.
func Main(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	return interruptibly(func(ctx context.Context) int { return run(ctx, args, stdin, stdout, stderr) })
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot()
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	args, err := commandLine(ctx, root, args)
	if err == nil {
		root.SetArgs(args)
		ctx, firewall := socket.WatchFirewall(ctx)
		err = root.ExecuteContext(ctx)
		for _, advice := range firewall.Advice() {
			complain(stderr, errors.New(advice))
		}
	}
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	complain(stderr, err)
	return statusFailure
}

func complain(stderr io.Writer, err error) { _, _ = fmt.Fprintln(stderr, "whichhop:", err) }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "whichhop",
		Short: "Name every router, interface, parallel path and underlay node on a network path",
		Long: `whichhop traces a path and says which router, which interface, which of the
parallel paths, and where inside a tunnel. "whichhop HOST" is short for
"whichhop trace HOST".

Exit status: 0 for the good answer, 1 for the bad one, 2 for a wrong call or a
local failure.`,
		Example: `  whichhop demo                  # see it work on a network built for the purpose
  whichhop example.net           # trace a path
  whichhop --multipath 10.2.0.2  # find every path`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see %q)", err, cmd.CommandPath()+" --help")
	})
	root.AddCommand(newTraceCommand(), newWatchCommand(), newLocateCommand(), newShowCommand(), newDiffCommand(), newProbeCommand(), newDecodeCommand(),
		newServeCommand(), newExplainCommand(), newDoctorCommand(), newKeygenCommand(), newExporterCommand(), newDemoCommand(), newLabCommand())
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	return root
}
