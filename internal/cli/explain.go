package cli

import (
	"fmt"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/policy"
	"github.com/whichhop/whichhop/internal/report"
	"github.com/whichhop/whichhop/internal/token"
)

func newExplainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain --config FILE SOURCE",
		Short: "Say what the daemon would show a source, and by which rule",
		Long: `Say which rule of a configuration decides for a source address, why the rules
before it do not, and what that source is shown. It reads only the file.

Exit status: 0 if the source is shown something, 1 if not, 2 for a wrong call.`,
		Example: `  whichhop explain --config whichhop.toml 10.1.0.1
  whichhop explain --config whichhop.toml --interface swp1 --token-file noc.key fd00::1`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	var file, keyFile string
	var q policy.Question
	cmd.Flags().StringVar(&file, "config", "", "read the configuration from `FILE`")
	cmd.Flags().StringVarP(&q.Interface, "interface", "i", "", "the source's packets arrive on the interface of this `name`")
	cmd.Flags().StringVar(&q.VRF, "vrf", "", "they arrive in the VRF of this `name`")
	cmd.Flags().StringVar(&keyFile, "token-file", "", "they prove the key in this `file`")
	_ = cmd.MarkFlagRequired("config") // fails only for a flag that does not exist
	format := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		source, err := netip.ParseAddr(args[0])
		if err != nil {
			return fmt.Errorf("%q: expected the source as an IP address", args[0])
		}
		q.Source = source.Unmap().WithZone("")
		if keyFile != "" {
			if q.Key, err = token.ReadKey(keyFile); err != nil {
				return err
			}
		}
		p, err := policy.Load(file)
		if err != nil {
			return err
		}
		e := p.Explain(q)
		if format.value == "json" {
			err = report.JSON(cmd.OutOrStdout(), e)
		} else {
			err = report.Explanation(cmd.OutOrStdout(), e)
		}
		if err == nil && e.Reveal == nil && e.Probe == nil {
			return errBadAnswer
		}
		return err
	}
	return cmd
}
