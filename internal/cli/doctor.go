package cli

import (
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/doctor"
	"github.com/whichhop/whichhop/internal/policy"
	"github.com/whichhop/whichhop/internal/report"
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [--config FILE]",
		Short: "Check that this host can run the daemon, and say how to mend what it lacks",
		Long: `Check the capabilities, the kernel's features, and the settings that conflict
with a configuration. It sends no packet and leaves nothing behind, so it is
safe beside a running daemon.

Exit status: 0 if the daemon can run, though perhaps with warnings, 1 if not,
2 for a wrong call.`,
		Example: `  sudo whichhop doctor
  sudo whichhop doctor --config /etc/whichhop/whichhop.toml --format json`,
		Args: cobra.NoArgs,
	}
	file := cmd.Flags().String("config", os.DevNull, "check against the configuration in `FILE`")
	format := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		p, err := policy.Load(*file)
		if err != nil {
			return err
		}
		checks := doctor.Examine(p)
		if err := report.Checks(cmd.OutOrStdout(), checks, format.value == "json"); err != nil {
			return err
		}
		if slices.ContainsFunc(checks, func(c doctor.Check) bool { return c.Status == doctor.Failure }) {
			return errBadAnswer
		}
		return nil
	}
	return cmd
}
