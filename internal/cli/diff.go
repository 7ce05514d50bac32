package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/input/saved"
	"github.com/whichhop/whichhop/internal/view/pathdiff"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
)

func newDiffCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "diff OLD NEW",
		Short: "Say which routers, interfaces and paths changed between saved traces",
		Long: `Compare two files that "whichhop trace --format json" saved, target by target.
One of them may be - for standard input. Round trips, lost replies and what only
one trace reveals are not changes.

Where paths are parallel, two plain traces may just take different ones. Save
both with --multipath, or with the same --sport.

Exit status: 0 if nothing changed, 1 if something did, 2 for a wrong call or a
file that cannot be read.`,
		Example: `  whichhop trace --multipath --format json example.net > monday.json
  whichhop trace --multipath --format json example.net | whichhop diff monday.json -
  whichhop diff --format json monday.json friday.json | jq 'select(.changed)'`,
	}
	format := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		switch {
		case len(files) != 2:
			return errors.New(`name two files of saved traces, the old and the new (see "whichhop diff --help")`)
		case files[0] == "-" && files[1] == "-":
			return errors.New("only one of the two files can be standard input")
		}
		var old pathdiff.Baseline
		if err := eachTrace(cmd, files[0], old.Add); err != nil {
			return err
		}
		out, status := cmd.OutOrStdout(), 0
		coloured := style.WantsColour(out)
		write := func(d pathdiff.Diff) error {
			if d.Changed {
				status = int(errBadAnswer)
			}
			if format.value == "json" {
				return report.JSON(out, d)
			}
			return report.Diff(out, d, coloured)
		}
		err := eachTrace(cmd, files[1], func(t saved.Trace) error {
			d, err := old.Compare(t.Result)
			if err != nil {
				return err
			}
			return write(d)
		})
		for d := range old.Rest() {
			if err != nil {
				break
			}
			err = write(d)
		}
		return passStatus(status, err)
	}
	return cmd
}

// eachTrace is eachSaved for the results that have a path to compare.
func eachTrace(cmd *cobra.Command, file string, use func(saved.Trace) error) error {
	return eachSaved(cmd, file, func(t saved.Trace) error {
		if t.Located != nil {
			return fmt.Errorf(`%s is the output of "whichhop locate", which "whichhop show" prints: diff compares traces`, file)
		}
		return use(t)
	})
}
