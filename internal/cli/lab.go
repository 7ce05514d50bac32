package cli

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/lab"
)

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:       "demo [NAME]",
		Short:     "Build a small network, trace it, and remove it",
		Long:      "Build a network of real kernel routers, trace it, and remove it. It needs no root.\n\n" + networkList(),
		Example:   "  whichhop demo\n  whichhop demo unnumbered",
		Args:      cobra.MaximumNArgs(1),
		ValidArgs: lab.Names(),
		RunE: func(cmd *cobra.Command, names []string) error {
			if len(names) == 0 {
				names = []string{"diamond", "unnumbered", "dead-branch"}
			}
			var networks []*lab.Network
			for _, name := range names {
				network, err := lab.Load(name)
				if err != nil {
					return err
				}
				networks = append(networks, network)
			}
			return passStatus(session(cmd).Demo(cmd.Context(), networks))
		},
	}
}

func newLabCommand() *cobra.Command {
	return &cobra.Command{
		Use:       "lab NAME [-- COMMAND]",
		Short:     "Run a shell or a command on the first host of a demo network",
		Long:      "Build a network, run a shell or a command on its first host, and remove it.\nThe exit status is the command's.\n\n" + networkList(),
		Example:   "  whichhop lab diamond\n  whichhop lab unnumbered -- traceroute -n 10.2.0.2",
		ValidArgs: lab.Names(),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name a network. " + networkList())
			}
			network, err := lab.Load(args[0])
			if err != nil {
				return err
			}
			return passStatus(session(cmd).Run(network, args[1:]))
		},
	}
}

func networkList() string { return "Networks: " + strings.Join(lab.Names(), ", ") }

func session(cmd *cobra.Command) lab.Session {
	return lab.Session{In: cmd.InOrStdin(), Out: cmd.OutOrStdout(), Err: cmd.ErrOrStderr()}
}
