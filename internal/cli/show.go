package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/input/saved"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/watch"
)

func newShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show FILE...",
		Short: "Print saved traces and watches in any format",
		Long: `Print what "whichhop trace", "whichhop watch" or "whichhop locate" saved as JSON.
FILE may be - for standard input. It sends nothing, and looks up no names.

Exit status: 0 if every trace was printed, whatever it found; 2 if not.`,
		Example: `  whichhop trace --format json example.net > monday.json
  whichhop show monday.json
  whichhop show --format html monday.json > ticket.html
  jq 'select(.reached | not)' fleet.json | whichhop show --format csv -`,
	}
	format := traceFormatFlag(cmd)
	every := cmd.Flags().BoolP("extensions", "e", false, "print every field of every extension object")
	cmd.RunE = func(cmd *cobra.Command, files []string) (err error) {
		if len(files) == 0 {
			return errors.New(`name a file of saved traces, or - for standard input (see "whichhop show --help")`)
		}
		results := &resultWriter{out: cmd.OutOrStdout(), format: format.value, every: *every}
		warned := false
		show := func(t saved.Trace) error {
			if results.format == "json" {
				return report.JSON(results.out, t.JSON)
			}
			if t.Located != nil {
				return results.writeLocated(t.Located)
			}
			if t.Watch {
				r, err := watch.Load(t.JSON)
				if err != nil {
					return fmt.Errorf("the watch of %s: %w", report.Escape(t.Target.Address.String()), err)
				}
				return results.writeWatch(&r)
			}
			if t.UnknownKey != "" && !warned {
				warned = true
				complain(cmd.ErrOrStderr(), fmt.Errorf("this version does not know the key %s: only --format json keeps it", t.UnknownKey))
			}
			return results.write(t.Result, false)
		}
		for _, file := range files {
			if err = eachSaved(cmd, file, show); err != nil {
				break
			}
		}
		return cmp.Or(results.close(), err)
	}
	return cmd
}

// eachSaved calls use for each trace of a file, or of standard input for "-".
func eachSaved(cmd *cobra.Command, file string, use func(saved.Trace) error) error {
	in, name := cmd.InOrStdin(), "standard input"
	if file != "-" {
		f, err := os.Open(file)
		if err != nil {
			return err
		}
		defer f.Close()
		in, name = f, file
	}
	// Through a pipe of our own, Ctrl-C ends a read that would wait for ever.
	r, w := io.Pipe()
	defer r.Close()
	defer context.AfterFunc(cmd.Context(), func() { w.CloseWithError(errors.New("interrupted")) })()
	go func() {
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	for t, err := range saved.Read(r) {
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := use(t); err != nil {
			return err
		}
	}
	return nil
}
