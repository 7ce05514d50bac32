package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/whichhop/whichhop/internal/view/report"
)

// translation is a command line with mtr's and traceroute's flags turned into ours.
// A line that is right already means what it meant.
type translation struct {
	cmd  *cobra.Command
	rest []string // what is still to be read

	args      []string
	hosts     []string
	packetLen string
	// objection says why the line is only offered, and not run.
	objection string
	// missing is a flag that this command lacks and another has.
	missing string
}

// translate returns the arguments of a command that sends probes.
func translate(cmd *cobra.Command, args []string) (*translation, error) {
	t := &translation{cmd: cmd, rest: args}
	if err := t.read(); err != nil {
		return nil, err
	}
	if t.missing != "" {
		watch := sibling(cmd, "watch")
		if other, err := offer(watch, args); err != nil || other != "" && cmd != watch {
			return nil, cmp.Or(err, fmt.Errorf(`%s belongs to "whichhop watch", which is like mtr. Type: %s`, t.missing, other))
		}
		return nil, fmt.Errorf("%s has no %s: leave it out (see %q)", cmd.Name(), t.missing, cmd.CommandPath()+" --help")
	}
	if t.objection != "" {
		return nil, fmt.Errorf("%s. Type: %s", t.objection, t.line())
	}
	return t, nil
}

func sibling(cmd *cobra.Command, name string) *cobra.Command {
	found, _, _ := cmd.Root().Find([]string{name}) // the names are our own
	return found
}

// offer returns the whole line for a command, or "" if that lacks a flag too.
func offer(cmd *cobra.Command, args []string) (string, error) {
	t := &translation{cmd: cmd, rest: args}
	if err := t.read(); err != nil || t.missing != "" {
		return "", err
	}
	return t.line(), nil
}

func (t *translation) line() string {
	return report.Escape(t.cmd.CommandPath() + " " + strings.Join(t.args, " "))
}

func (t *translation) take() (arg string) {
	if len(t.rest) > 0 {
		arg, t.rest = t.rest[0], t.rest[1:]
	}
	return arg
}

func (t *translation) read() (err error) {
	for len(t.rest) > 0 && err == nil && t.missing == "" {
		switch arg := t.take(); {
		case arg == "--":
			t.args, t.hosts, t.rest = slices.Concat(t.args, []string{arg}, t.rest), append(t.hosts, t.rest...), nil
		case strings.HasPrefix(arg, "--"), arg == "-UL":
			name, _, _ := strings.Cut(arg, "=")
			_, err = t.flag(name, arg[len(name):])
		case len(arg) > 1 && arg[0] == '-':
			for letters := arg[1:]; letters != "" && err == nil; {
				letters, err = t.flag("-"+letters[:1], letters[1:])
			}
		default:
			t.args, t.hosts = append(t.args, arg), append(t.hosts, arg)
		}
	}
	if t.packetLen != "" {
		t.args = append(t.args, t.packetLen)
	}
	return err
}

func lookUp(cmd *cobra.Command, name string) *pflag.Flag {
	if len(name) == 2 {
		return cmd.Flags().ShorthandLookup(name[1:])
	}
	return cmd.Flags().Lookup(strings.TrimPrefix(name, "--"))
}

// flag reads one flag. attached is what follows it in the same argument, and is
// returned if it holds further letters.
func (t *translation) flag(name, attached string) (letters string, err error) {
	value := strings.TrimPrefix(attached, "=")
	if attached == "" && len(t.rest) > 0 {
		value = t.rest[0]
	}
	own := lookUp(t.cmd, name)
	h, foreign := findHabit(name)
	if own != nil && foreign && h.clash != nil && h.clash(value) {
		own = nil
		t.objection = cmp.Or(t.objection, fmt.Sprintf("%s takes %s here, unlike in mtr", name, h.wanted))
	}
	switch {
	case own != nil && own.NoOptDefVal != "" && !strings.HasPrefix(attached, "="):
		t.add(name)
		return attached, nil
	case own != nil && attached == "" && len(t.rest) > 0:
		t.args = append(t.args, name, t.take())
	case own == nil && foreign && h.advice != "":
		return "", fmt.Errorf("%s is not offered: %s", name, h.advice)
	case own == nil && foreign:
		return t.replace(name, h, attached, value)
	case own == nil && (lookUp(sibling(t.cmd, "watch"), name) != nil || lookUp(sibling(t.cmd, "trace"), name) != nil):
		t.missing = cmp.Or(t.missing, name)
	default: // complete, or for the flag parser to complain of
		t.args = append(t.args, name+attached)
	}
	return "", nil
}

// replace adds our flag in place of a habit.
func (t *translation) replace(name string, h habit, attached, value string) (letters string, err error) {
	ours := h.ours
	if !h.takesValue() {
		if letters = attached; strings.HasPrefix(attached, "=") {
			return "", fmt.Errorf("%s takes no value", name)
		}
	} else if value == "" {
		return "", fmt.Errorf("%s needs a value", name)
	} else if attached == "" {
		t.take()
	}
	// Traceroute's -P and -M take the name of a protocol, where mtr's take a number.
	if (name == "-P" || name == "-M") && isNoNumber(value) {
		ours = "--protocol="
	}
	long, fixed, _ := strings.Cut(ours, "=")
	own := lookUp(t.cmd, cmp.Or(long, "--"))
	switch {
	case ours == "":
	case ours == packetLen && (value[0] == '-' || !isNumber(value)):
		return "", fmt.Errorf("%s %q: expected a number of bytes", name, value)
	case ours == packetLen:
		t.packetLen = value
	case own == nil:
		t.missing = cmp.Or(t.missing, name)
	case h.takesValue():
		t.args = append(t.args, spelling(own), value)
	case fixed != "":
		t.args = append(t.args, spelling(own), fixed)
	default:
		t.add(spelling(own))
	}
	return letters, nil
}

// add adds a flag that takes no value, unless it has just been added.
func (t *translation) add(name string) {
	if len(t.args) == 0 || t.args[len(t.args)-1] != name {
		t.args = append(t.args, name)
	}
}

func spelling(f *pflag.Flag) string {
	if f.Shorthand != "" {
		return "-" + f.Shorthand
	}
	return "--" + f.Name
}
