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

// withoutRoot is said once, so that a missing interface is not taken for a fault.
const withoutRoot = `This runs without root, so routers may not steer a probe to see where it goes.
Where a route has several paths, they often cannot show the way out or the next
hop, and leave them out. Run the same command with sudo to see those too.

`

// Demo builds each network in turn, runs its steps, and returns an exit status.
func (s Session) Demo(ctx context.Context, networks []*Network) (int, error) {
	if os.Geteuid() != 0 {
		return s.againAsRoot(ctx)
	}
	for i, network := range networks {
		if len(network.Steps) == 0 {
			return 0, errors.New(`the network has no [[step]] to show: use "whichhop lab" for a shell in it`)
		}
		status, err := within(network, func(l *Lab) error {
			if i == 0 && inUserNamespace() {
				fmt.Fprint(s.Out, withoutRoot)
			}
			fmt.Fprintf(s.Out, "%s\n\n%s\n", network.About, network.Picture)
			return s.runSteps(ctx, l.Nodes[0], network.Steps)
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

func (s Session) runSteps(ctx context.Context, host *Node, steps []Step) error {
	for _, step := range steps {
		fmt.Fprintf(s.Out, "# %s\n$ whichhop %s\n", step.Say, step.Run)
		// Status 1 is a fault found, which some networks are there to show.
		err := s.run(ctx, host, strings.Fields("whichhop "+step.Run))
		if status, _ := exitStatus(err); err != nil && status != 1 {
			return err
		}
		fmt.Fprintln(s.Out)
	}
	return nil
}

// Run runs a command, or else a shell, on the network's first host, and
// returns its exit status.
func (s Session) Run(network *Network, command []string) (int, error) {
	ctx, stop := untilTerminated()
	defer stop()
	if os.Geteuid() != 0 {
		return s.againAsRoot(ctx)
	}
	return within(network, func(l *Lab) error {
		if len(command) == 0 {
			if inUserNamespace() {
				fmt.Fprint(s.Err, withoutRoot)
			}
			fmt.Fprintf(s.Err, `%s
You are on %s. Leave the shell to remove the network.
"whichhop lab on NODE" opens a shell on another node, and "whichhop lab break"
breaks a cable.
`, cmp.Or(network.Picture, "Nodes: "+l.nodeList()), l.Nodes[0].Name)
		}
		return s.run(ctx, l.Nodes[0], command)
	})
}

// untilTerminated leaves Ctrl-C to the user's command, which the terminal also sends it to.
func untilTerminated() (context.Context, context.CancelFunc) {
	signal.Notify(make(chan os.Signal, 1), os.Interrupt)
	return signal.NotifyContext(context.Background(), syscall.SIGTERM)
}

// within builds a network, in which the commands that f starts can find the other nodes.
func within(network *Network, f func(*Lab) error) (int, error) {
	program, err := os.Executable()
	if err != nil {
		return 0, err
	}
	l, err := Build(network, program)
	if err != nil {
		return 0, err
	}
	defer l.Close()
	published, err := l.publish()
	if err != nil {
		return 0, err
	}
	defer published.Close()
	// Users seldom have ip, nft and traceroute in their path, and here they are root.
	path := filepath.Dir(program) + ":" + os.Getenv("PATH") + ":/usr/sbin:/sbin"
	if err := errors.Join(os.Setenv(labVariable, published.Name()), os.Setenv("PATH", path)); err != nil {
		return 0, err
	}
	return exitStatus(f(l))
}

// run runs a command, or else a shell, on a node. "whichhop" there is this program.
func (s Session) run(ctx context.Context, n *Node, command []string) (err error) {
	if len(command) == 0 {
		command = []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh")}
	}
	name := command[0]
	if name == "whichhop" {
		if name, err = os.Executable(); err != nil {
			return err
		}
	}
	return n.Run(s.command(ctx, name, command[1:]...))
}

// inUserNamespace reports whether only some of the machine's users exist here.
func inUserNamespace() bool {
	users, err := os.ReadFile("/proc/self/uid_map")
	return err == nil && !strings.Contains(string(users), "4294967295")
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
