package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// choice is the value of a flag that takes one word of a fixed few.
type choice struct {
	value string
	words []string
	given bool
}

// choiceFlag adds a flag that takes one of words, in any letter case, and
// completes them in a shell. The first word is the default.
func choiceFlag(cmd *cobra.Command, name, usage string, words ...string) *choice {
	c := &choice{value: words[0], words: words}
	cmd.Flags().Var(c, name, usage)
	// This fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
	return c
}

// formatFlag adds --format with text, json and any further formats.
func formatFlag(cmd *cobra.Command, further ...string) *choice {
	return choiceFlag(cmd, "format", "how to print results", append([]string{"text", "json"}, further...)...)
}

func (c *choice) String() string { return c.value }

func (c *choice) Type() string { return strings.Join(c.words, "|") }

func (c *choice) Set(word string) error {
	word = strings.ToLower(strings.TrimSpace(word))
	if !slices.Contains(c.words, word) {
		return fmt.Errorf("expected one of %s", strings.Join(c.words, ", "))
	}
	c.value, c.given = word, true
	return nil
}
