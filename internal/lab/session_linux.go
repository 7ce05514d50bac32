package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
)

var errForbidden = errors.New("this system does not let you make namespaces: run the same command as root with sudo, " +
	"or on Ubuntu allow them with: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0")

// Demo builds each network in turn, runs its steps, and returns an exit status.
func (s Session) Demo(ctx context.Context, networks []*Network) (int, error) {
	if os.Geteuid() != 0 {
		return s.againAsRoot(ctx)
	}
	for _, network := range networks {
		status, err := s.within(network, func(host *Node, program string) error {
			fmt.Fprintf(s.Out, "%s\n\n%s\n", network.About, network.Picture)
			for _, step := range network.Steps {
				fmt.Fprintf(s.Out, "# %s\n$ whichhop %s\n", step.Say, step.Run)
				cmd := s.command(ctx, program, strings.Fields(step.Run)...)
				// Status 1 is a fault found, which some networks are there to show.
				if err := host.Run(cmd); err != nil && (cmd.ProcessState == nil || cmd.ProcessState.ExitCode() != 1) {
					return err
				}
				fmt.Fprintln(s.Out)
			}
			return nil
		})
		if ctx.Err() != nil {
			return 128 + int(syscall.SIGINT), nil
		}
		if status != 0 || err != nil {
			return status, err
		}
	}
	return 0, nil
}

// Run runs a command, or else a shell, on the network's first host, and
// returns its exit status. "whichhop" there is this program.
func (s Session) Run(network *Network, command []string) (int, error) {
	// Ctrl-C is for the command, which the terminal also sends it to.
	signal.Notify(make(chan os.Signal, 1), os.Interrupt)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	if os.Geteuid() != 0 {
		return s.againAsRoot(ctx)
	}
	if len(command) == 0 {
		command = []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh")}
		fmt.Fprintf(s.Err, "%s\nYou are on %s. Leave the shell to remove the network.\n", network.Picture, network.Nodes[0].Name)
	}
	return s.within(network, func(host *Node, program string) error {
		if command[0] == "whichhop" {
			command[0] = program
		}
		cmd := s.command(ctx, command[0], command[1:]...)
		cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(program)+":"+os.Getenv("PATH"))
		return host.Run(cmd)
	})
}

func (s Session) within(network *Network, f func(host *Node, program string) error) (int, error) {
	program, err := os.Executable()
	if err != nil {
		return 0, err
	}
	l, err := Build(network, program)
	if err != nil {
		return 0, err
	}
	defer l.Close()
	return exitStatus(f(l.Nodes[0], program))
}

func (s Session) command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = s.In, s.Out, s.Err
	return cmd
}

// againAsRoot repeats this command line as the root of a new user namespace.
func (s Session) againAsRoot(ctx context.Context) (int, error) {
	program, err := os.Executable()
	if err != nil {
		return 0, err
	}
	cmd := s.command(ctx, program, os.Args[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	if err := cmd.Start(); err != nil {
		return 0, fmt.Errorf("%w (%w)", errForbidden, err)
	}
	return exitStatus(cmd.Wait())
}

func exitStatus(err error) (int, error) {
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return 0, err
	}
	if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return exit.ExitCode(), nil
}
