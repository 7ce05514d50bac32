package cli

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/token"
	"github.com/whichhop/whichhop/internal/view/report"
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
			err = printExplanation(cmd.OutOrStdout(), e)
		}
		if err == nil && e.Reveal == nil && e.Probe == nil {
			return errBadAnswer
		}
		return err
	}
	return cmd
}

var obstacles = map[string]string{
	"from":       "the source is not in its from",
	"interfaces": "it needs one of its interfaces (see --interface)",
	"vrfs":       "it needs one of its vrfs (see --vrf)",
	"token_file": "it needs its token (see --token-file)",
}

// printExplanation prints what a source would be shown.
func printExplanation(out io.Writer, e policy.Explanation) error {
	var b strings.Builder
	for _, r := range e.Passed {
		fmt.Fprintf(&b, "rule %d (line %d) does not match: %s\n", r.Rule, r.Line, obstacles[r.Key])
	}
	switch {
	case e.Rule == 0:
		fmt.Fprintf(&b, "no rule matches: %s gets the kernel's own errors\n", e.Source)
	case e.Reveal == nil:
		fmt.Fprintf(&b, "rule %d (line %d) matches and reveals nothing: %s gets the kernel's own errors\n", e.Rule, e.Line, e.Source)
	default:
		fmt.Fprintf(&b, "rule %d (line %d) matches\n%s is shown: %s\nwith the fields: %s\n",
			e.Rule, e.Line, e.Source, strings.Join(e.Reveal, ", "), cmp.Or(strings.Join(e.Fields, ", "), "none"))
	}
	if e.Hide != nil {
		fmt.Fprintf(&b, "but never the interfaces: %s\n", report.Escape(strings.Join(e.Hide, ", ")))
	}
	fmt.Fprintf(&b, "PROBE queries allowed: %s\n", cmp.Or(strings.Join(e.Probe, ", "), "none"))
	_, err := io.WriteString(out, b.String())
	return err
}
