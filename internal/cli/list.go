package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/input/targets"
	"github.com/whichhop/whichhop/internal/lookup/hostname"
	"github.com/whichhop/whichhop/trace"
)

// listFlags name a list of hosts, in place of arguments.
type listFlags struct {
	cmd          *cobra.Command
	file, column string
}

func addListFlags(cmd *cobra.Command) *listFlags {
	l := &listFlags{cmd: cmd}
	cmd.Flags().StringVar(&l.file, "targets", "", "take the hosts from this `file`: one a line, CSV, a hosts file or an Ansible inventory (- for standard input)")
	cmd.Flags().StringVar(&l.column, "column", "", "the `header` or number of the column of --targets that holds the hosts")
	return l
}

func (l *listFlags) given() bool { return l.cmd.Flags().Changed("targets") }

// hosts returns the hosts among args, of which there are none beside a list.
func (l *listFlags) hosts(flags *traceFlags, args []string) ([]string, error) {
	if l.given() {
		args = append([]string{l.file}, args...)
	}
	hosts, err := flags.takePacketLen(args)
	switch {
	case err != nil:
		return nil, err
	case len(hosts) == 0:
		return nil, fmt.Errorf("name a host to %s (see %q)", l.cmd.Name(), l.cmd.CommandPath()+" --help")
	case !l.given() && l.column != "":
		return nil, errors.New("--column needs a list: give one with --targets")
	case !l.given():
		return hosts, nil
	case len(hosts) > 1:
		return nil, fmt.Errorf("--targets takes the place of hosts: put %q in the list", hosts[1])
	}
	return nil, nil
}

func (l *listFlags) name() string {
	if l.file == "-" {
		return "standard input"
	}
	return l.file
}

func (l *listFlags) at(line int, err error) error {
	return fmt.Errorf("%s, line %d: %w", l.name(), line, err)
}

func (l *listFlags) open() (io.ReadCloser, error) {
	if l.file != "-" {
		f, err := os.Open(l.file)
		if err != nil {
			return nil, fmt.Errorf("--targets: %w", err)
		}
		return f, nil
	}
	if f, ok := l.cmd.InOrStdin().(*os.File); ok {
		return f, nil
	}
	return io.NopCloser(l.cmd.InOrStdin()), nil
}

// count reads ahead in a regular file, and gives 0 for anything else.
func (l *listFlags) count(list io.Reader) (n int) {
	f, ok := list.(*os.File)
	if !ok {
		return 0
	}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		for _, err := range targets.Read(io.NewSectionReader(f, 0, info.Size()), targets.Options{Column: l.column}) {
			if err == nil {
				n++
			}
		}
	}
	return n
}

// read yields the list's hosts, and warns of what in it is not used.
func (l *listFlags) read(list io.Reader, o trace.Options, warn func(error)) iter.Seq2[targets.Line, error] {
	doubt := func(line int, message string) { warn(l.at(line, errors.New(message))) }
	return func(yield func(targets.Line, error) bool) {
		warned := false
		for line, err := range targets.Read(list, targets.Options{Column: l.column, OnDoubt: doubt}) {
			if err != nil {
				err = fmt.Errorf("--targets: %s: %w", l.name(), err)
			}
			if port := line.PortFor(string(o.Protocol)); port != 0 && port != o.Port && !warned {
				warned = true
				doubt(line.Number, fmt.Sprintf("ports in a list are not used: to probe port %d of every host, give -p %[1]d", port))
			}
			if !yield(line, err) {
				return
			}
		}
	}
}

// hostLimit is how many hosts a command takes, and what it says of more.
type hostLimit struct {
	most int
	err  error
}

// eachTarget resolves the hosts, or those of the list. It fails at the first that is
// missing, for commands whose one result is about them all.
func (l *listFlags) eachTarget(flags *traceFlags, hosts []string, o trace.Options, limit hostLimit, use func(trace.Target, trace.Options)) error {
	if len(hosts) > limit.most {
		return limit.err
	}
	for _, host := range hosts {
		target, options, err := flags.resolve(l.cmd.Context(), host, o)
		if err != nil {
			return err
		}
		use(target, options)
	}
	if !l.given() {
		return nil
	}
	list, err := l.open()
	if err != nil {
		return err
	}
	defer list.Close()
	found := 0
	for line, err := range l.read(list, o, func(err error) { complain(l.cmd.ErrOrStderr(), err) }) {
		if found++; err != nil || found > limit.most {
			return cmp.Or(err, limit.err)
		}
		target := trace.Target{Name: line.Name}
		if err = line.Err; err == nil {
			target.Address, err = hostname.Resolve(l.cmd.Context(), resolverNetwork(flags.ipv4, flags.ipv6, o.Source), line.Host)
		}
		if err != nil {
			return l.at(line.Number, err)
		}
		use(target, o)
	}
	if found == 0 {
		return fmt.Errorf("%s lists no targets", l.name())
	}
	return nil
}
