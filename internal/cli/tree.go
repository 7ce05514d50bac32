package cli

import "github.com/spf13/cobra"

// Root returns the tree of commands, from which the man pages are made.
func Root() *cobra.Command { return newRoot() }
