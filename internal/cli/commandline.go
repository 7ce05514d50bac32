package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/lookup/hostname"
)

// commandLine puts "trace" before a line that names no command, and reads the
// flags of mtr and traceroute.
func commandLine(ctx context.Context, root *cobra.Command, args []string) ([]string, error) {
	switch {
	case len(args) == 0:
		return []string{"--help"}, nil
	case args[0] == "-V":
		return []string{"--version"}, nil
	case slices.Contains([]string{"-h", "--help", "-v", "--version"}, args[0]), strings.HasPrefix(args[0], cobra.ShellCompRequestCmd):
		return args, nil
	}
	cmd := sibling(root, "trace")
	i := slices.IndexFunc(root.Commands(), func(c *cobra.Command) bool { return c.Name() == args[0] || c.HasAlias(args[0]) })
	if i >= 0 {
		cmd, args = root.Commands()[i], args[1:]
	} else if err := refuseMistyped(ctx, root, args[0]); err != nil {
		return nil, err
	}
	if cmd.Flags().Lookup("tcp") == nil { // it is not like traceroute
		return append([]string{cmd.Name()}, withFormat(cmd, args)...), nil
	}
	t, err := translate(cmd, args)
	if err != nil {
		return nil, err
	}
	if i < 0 && len(t.hosts) > 0 && t.hosts[0] != args[0] { // flags came first
		err = refuseMistyped(ctx, root, t.hosts[0])
	}
	return append([]string{cmd.Name()}, t.args...), err
}

// withFormat reads --json and --csv for any command that has --format.
func withFormat(cmd *cobra.Command, args []string) []string {
	args = slices.Clone(args)
	for i, arg := range args {
		if arg == "--" || cmd.Flags().Lookup("format") == nil {
			break
		}
		if arg == "--json" || arg == "--csv" {
			args[i] = "--format=" + arg[2:]
		}
	}
	return args
}

// otherNames are what people call our commands from habit.
var otherNames = map[string]string{
	"version": "--version", "mtr": "watch", "ping": "watch", "monitor": "watch",
	"traceroute": "trace", "tracert": "trace", "tracepath": "trace", "daemon": "serve",
}

// refuseMistyped fails for a word that is nearly a command. Hosts are called
// "lab1" and "server" too, so one that has an address is let through.
func refuseMistyped(ctx context.Context, root *cobra.Command, word string) error {
	if strings.ContainsAny(word, ".:/") || strings.HasPrefix(word, "-") {
		return nil
	}
	lower := strings.ToLower(word)
	meant, least := otherNames[lower], 3
	consider := func(name, command string) {
		if n := slips(lower, name); n < least && n <= (len(name)+2)/4 {
			meant, least = command, n
		}
	}
	if meant == "" {
		for _, c := range root.Commands() {
			consider(c.Name(), c.Name())
		}
		consider("version", "--version")
	}
	if meant == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if _, err := hostname.Resolve(ctx, "ip", word); err == nil {
		return nil
	}
	if meant == word {
		return fmt.Errorf(`the command comes before its flags: start with "whichhop %s"`, meant)
	}
	return fmt.Errorf(`%q is neither a command nor a known host: did you mean "whichhop %s"?`, word, meant)
}

// slips counts the letters that must be added, dropped, changed or swapped to make b of a.
func slips(a, b string) int {
	if len(a) > 2*len(b) {
		return len(a)
	}
	cost := make([][]int, len(a)+1)
	for i := range cost {
		cost[i] = make([]int, len(b)+1)
		for j := range cost[i] {
			switch {
			case i == 0 || j == 0:
				cost[i][j] = i + j
			case a[i-1] == b[j-1]:
				cost[i][j] = cost[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				cost[i][j] = 1 + min(cost[i-2][j-2], cost[i-1][j], cost[i][j-1])
			default:
				cost[i][j] = 1 + min(cost[i-1][j-1], cost[i-1][j], cost[i][j-1])
			}
		}
	}
	return cost[len(a)][len(b)]
}
