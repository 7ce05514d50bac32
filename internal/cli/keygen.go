package cli

import (
	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/token"
)

func newKeygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen FILE",
		Short: "Make a key for token_file and --token-file",
		Long:  "Write a new random key to FILE, which only its owner can read. An existing file is never overwritten.",
		Example: `  whichhop keygen noc.key
  whichhop trace --token-file noc.key 10.2.0.2`,
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return token.WriteKey(args[0]) },
	}
}
