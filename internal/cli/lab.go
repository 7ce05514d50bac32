package cli

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/lab"
)

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "demo [NAME | FILE.toml]",
		Short:             "Build a small network, trace it, and remove it",
		Long:              "Build a network of real kernel routers, trace it, and remove it. It needs no root.\n\n" + networkList(),
		Example:           "  whichhop demo\n  whichhop demo unnumbered",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeNetwork,
		RunE: func(cmd *cobra.Command, names []string) error {
			if len(names) == 0 {
				names = []string{"diamond", "unnumbered", "dead-branch", "fabric"}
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
	cmd := &cobra.Command{
		Use:   "lab {NAME | FILE.toml} [-- COMMAND]",
		Short: "Run a shell or a command in a network of real routers, built in or your own",
		Long: `Build a network, run a shell or a command on its first host, and remove it.
The exit status is the command's. Inside, "lab on" reaches the other nodes, and
"lab break" and "lab mend" make and remove faults.

` + networkList(),
		Example: `  whichhop lab diamond
  whichhop lab unnumbered -- traceroute -n 10.2.0.2
  whichhop lab office.toml`,
		ValidArgsFunction: completeNetwork,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name a network or a file. " + networkList())
			}
			network, err := lab.Load(args[0])
			if err != nil {
				return err
			}
			return passStatus(session(cmd).Run(network, args[1:]))
		},
	}
	cmd.AddCommand(newLabOnCommand(), newLabBreakCommand(), newLabMendCommand())
	return cmd
}

func newLabOnCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "on NODE [-- COMMAND]",
		Short:   "Inside a lab, run a shell or a command on any node",
		Long:    "Inside a lab, run a shell or a command on any node. The exit status is the command's.",
		Example: "  whichhop lab on b -- ip route\n  whichhop lab on f -- whichhop trace 10.1.0.1",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New(`name a node (see "whichhop lab on --help")`)
			}
			command := args[1:]
			if len(command) > 0 && command[0] == "--" {
				command = command[1:]
			}
			return passStatus(session(cmd).On(args[0], command))
		},
	}
	cmd.Flags().SetInterspersed(false) // flags after the node are the command's
	return cmd
}

func newLabBreakCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "break NODE INTERFACE",
		Short: "Inside a lab, make a cable lose packets",
		Long: `Inside a lab, make the cable in a node's interface lose packets in both
directions: all of them, unless --loss or --mtu says which. The link stays up and
ARP still works, so the routers do not notice.`,
		Example: `  whichhop lab break b swp3
  whichhop lab break b swp3 --loss 5
  whichhop lab break b swp3 --mtu 1400`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	var fault lab.Fault
	f := cmd.Flags()
	f.Func("loss", "lose this `percent` of packets, at random", func(text string) (err error) {
		if fault.LossPercent, err = strconv.ParseFloat(strings.TrimSuffix(text, "%"), 64); err != nil {
			return errors.New("expected a number from 0 to 100")
		}
		return nil
	})
	f.IntVar(&fault.MTU, "mtu", 0, "lose every packet of over this many `bytes`, and send no error")
	f.BoolVar(&fault.OneWay, "one-way", false, "lose only packets that leave by the interface")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) != 2 {
			return errors.New(`name a node and one of its interfaces, as in "whichhop lab break b swp3"`)
		}
		if !f.Changed("loss") && !f.Changed("mtu") {
			fault.LossPercent = 100
		}
		return session(cmd).Break(lab.Port{Node: args[0], Interface: args[1]}, fault)
	}
	return cmd
}

func newLabMendCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "mend [NODE INTERFACE]",
		Short:             "Inside a lab, mend every broken cable, or one",
		Long:              `Inside a lab, remove the faults that "lab break" made: all of them, or that of one cable.`,
		Example:           "  whichhop lab mend\n  whichhop lab mend b swp3",
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			switch len(args) {
			case 0:
				return session(cmd).Mend(lab.Port{})
			case 2:
				return session(cmd).Mend(lab.Port{Node: args[0], Interface: args[1]})
			}
			return errors.New("name a node and one of its interfaces, or nothing to mend every cable")
		},
	}
}

func networkList() string { return "Networks: " + strings.Join(lab.Names(), ", ") }

// completeNetwork offers the built-in networks, and files where none of them fits.
func completeNetwork(_ *cobra.Command, args []string, start string) (names []string, _ cobra.ShellCompDirective) {
	for _, name := range lab.Names() {
		if len(args) == 0 && strings.HasPrefix(name, start) {
			names = append(names, name)
		}
	}
	return names, cobra.ShellCompDirectiveDefault
}

// session leaves Ctrl-C to the command in the lab, which may outlive it.
func session(cmd *cobra.Command) lab.Session {
	setGrace(cmd, math.MaxInt64)
	return lab.Session{In: cmd.InOrStdin(), Out: cmd.OutOrStdout(), Err: cmd.ErrOrStderr()}
}
