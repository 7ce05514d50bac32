package cli

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/router/daemon"
	"github.com/whichhop/whichhop/internal/router/policy"
)

func newServeCommand() *cobra.Command {
	var file string
	var check, printRules bool
	var logFormat *choice
	cmd := &cobra.Command{
		Use:   "serve --config FILE",
		Short: "Make this Linux router name itself, its interfaces and its next hops",
		Long: `Add to this router's ICMP errors the objects that the configuration reveals to
their source. Every other source gets the kernel's own reply, and so does
everyone when the daemon is stopped, stalled or over its limits.

SIGHUP reads the configuration again, and SIGUSR1 logs the counters.`,
		Example: `  whichhop serve --config whichhop.toml --check
  sudo whichhop serve --config whichhop.toml --print-rules
  sudo whichhop serve --config whichhop.toml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !check && !printRules {
				var handler slog.Handler = slog.NewTextHandler(cmd.ErrOrStderr(), nil)
				if logFormat.value == "json" {
					handler = slog.NewJSONHandler(cmd.ErrOrStderr(), nil)
				}
				setGrace(cmd, 10*time.Second) // it has rules to take down
				return daemon.Run(cmd.Context(), file, slog.New(handler))
			}
			p, err := policy.Load(file)
			if err != nil {
				return err
			}
			if printRules {
				rules, err := daemon.Rules(p)
				if err == nil {
					_, err = fmt.Fprint(cmd.OutOrStdout(), rules)
				}
				return err
			}
			for _, w := range p.Warnings() {
				cmd.PrintErrf("%s: warning: %s; %s\n", file, w.Message, w.Mend)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "the configuration is valid; rules: %d\n", len(p.Rules))
			return err
		},
	}
	cmd.Flags().StringVar(&file, "config", "", "read the configuration from `FILE`")
	cmd.Flags().BoolVar(&check, "check", false, "validate the configuration, warn of settings that do nothing, and exit")
	cmd.Flags().BoolVar(&printRules, "print-rules", false, "print the nftables rules that it would install on this host, and exit")
	cmd.MarkFlagsMutuallyExclusive("check", "print-rules")
	logFormat = choiceFlag(cmd, "log-format", "how to write the log", "text", "json")
	_ = cmd.MarkFlagRequired("config") // fails only for a flag that does not exist
	return cmd
}
