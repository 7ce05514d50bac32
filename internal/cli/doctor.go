package cli

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/router/doctor"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/view/report"
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [--config FILE]",
		Short: "Check that this host can run the daemon, and say how to mend what it lacks",
		Long: `Check the capabilities, the kernel's features, and the settings that conflict
with a configuration, and say which mode the daemon gets here and why. It reads
with the daemon's privileges, not with root's. It sends no packet and leaves
nothing behind, so it is safe beside a running daemon.

Exit status: 0 if the daemon can run, though perhaps with warnings, 1 if not,
2 for a wrong call.`,
		Example: `  sudo whichhop doctor
  sudo whichhop doctor --config /etc/whichhop/whichhop.toml --format json`,
		Args: cobra.NoArgs,
	}
	file := cmd.Flags().String("config", os.DevNull, "check against the configuration in `FILE`")
	user := cmd.Flags().String("user", "", "judge as if the daemon ran as the user of this `name` or ID (default: as the running daemon, or else as the systemd unit)")
	format := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		p, err := policy.Load(*file)
		if err != nil {
			return err
		}
		checks := doctor.Examine(p, *file, *user)
		if err := printChecks(cmd.OutOrStdout(), checks, format.value == "json"); err != nil {
			return err
		}
		if slices.ContainsFunc(checks, func(c doctor.Check) bool { return c.Status == doctor.Failure }) {
			return errBadAnswer
		}
		return nil
	}
	return cmd
}

// printChecks prints what was found of a host, a line for each check.
func printChecks(out io.Writer, checks []doctor.Check, asJSON bool) (err error) {
	for _, c := range checks {
		switch {
		case asJSON:
			err = report.JSON(out, struct {
				Schema int `json:"schema"`
				doctor.Check
			}{1, c})
		case c.Mend == "":
			_, err = fmt.Fprintf(out, "%-8s %s\n", c.Status, report.Escape(c.Message))
		default:
			_, err = fmt.Fprintf(out, "%-8s %s\n%8s mend: %s\n", c.Status, report.Escape(c.Message), "", c.Mend)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
