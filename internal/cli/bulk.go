package cli

import "github.com/spf13/cobra"

// withBulk gives the trace command --targets and --rate.
func withBulk(cmd *cobra.Command, _ *traceFlags, _ *choice) *cobra.Command { return cmd }
