package cli

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func shortLine(t *testing.T) *labtest.Lab {
	network := &lab.Network{}
	network.AddTiers([][]string{{"b"}, {"e"}})
	return labtest.Start(t, network)
}

// meaning gives the flags that a command line sets, and its arguments.
func meaning(t *testing.T, args []string) (set []string) {
	t.Helper()
	root := newRoot()
	args, err := commandLine(t.Context(), root, args)
	if err != nil {
		t.Fatal(err)
	}
	flags := sibling(root, args[0]).Flags()
	if err := flags.Parse(args[1:]); err != nil {
		t.Fatal(err)
	}
	flags.Visit(func(f *pflag.Flag) { set = append(set, f.Name+"="+f.Value.String()) })
	slices.Sort(set)
	return append(set, flags.Args()...)
}

func codeSpans(cell string) (spans []string) {
	for _, m := range regexp.MustCompile("`([^`]+)`").FindAllStringSubmatch(cell, -1) {
		spans = append(spans, m[1])
	}
	return spans
}

// TestTableOfFlags runs each row of the manual's table, in their spelling and in ours.
func TestTableOfFlags(t *testing.T) {
	page, err := os.ReadFile("../../docs/habits.md")
	if err != nil {
		t.Fatal(err)
	}
	list := filepath.Join(t.TempDir(), "hosts.txt")
	if err := os.WriteFile(list, []byte("10.2.0.2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	l := shortLine(t)
	commands := map[string]string{"mtr": "watch -c 1 --interval 0.05 ", "traceroute": "trace "}
	var listed []string
	for row := range strings.Lines(string(page)) {
		cells := strings.Split(row, "|")
		if len(cells) != 7 || commands[strings.TrimSpace(cells[1])] == "" {
			continue
		}
		line := func(flags string) []string {
			if !strings.Contains(flags, "HOST") && !strings.Contains(flags, "hosts.txt") {
				flags += " HOST"
			}
			return strings.Fields(commands[strings.TrimSpace(cells[1])] + strings.NewReplacer("HOST", "10.2.0.2", "hosts.txt", list).Replace(flags))
		}
		ours := strings.Join(codeSpans(cells[3]), " ")
		if out := l.Run("a", labtest.Program, line(ours)...); out.Status != 0 || out.Stderr != "" {
			t.Errorf("%s: %+v", line(ours), out)
		}
		for _, theirs := range codeSpans(cells[2]) {
			listed = append(listed, strings.FieldsFunc(theirs, func(r rune) bool { return r == ' ' || r == '=' })...)
			out := l.Run("a", labtest.Program, line(theirs)...)
			hint, _, _ := strings.Cut(strings.Replace(ours, "HOST ", "", 1), " ")
			if strings.TrimSpace(cells[4]) == "no" {
				if out.Status != statusFailure || out.Stdout != "" || !strings.Contains(out.Stderr, " "+hint) || strings.Contains(out.Stderr, "unknown") != strings.Contains(theirs, "unknown") {
					t.Errorf("%s should be refused with advice to use %q: %+v", line(theirs), hint, out)
				}
			} else if got, want := meaning(t, line(theirs)), meaning(t, line(ours)); out.Status != 0 || !slices.Equal(got, want) {
				t.Errorf("%s means %s, want %s: %+v", theirs, got, want, out)
			}
		}
	}
	for _, h := range habits {
		for name := range strings.FieldsSeq(h.names) {
			if !slices.Contains(listed, name) {
				t.Errorf("%s is not in the table", name)
			}
		}
	}
}

func TestErrorsSayWhatToType(t *testing.T) {
	l := shortLine(t)
	for line, want := range map[string]string{
		"watch -rwbzc 10 10.2.0.2":       "Type: whichhop watch -r -A -c 10 10.2.0.2\n",
		"watch -rw -s100 -i .5 10.2.0.2": "Type: whichhop watch -r --interval .5 10.2.0.2 100\n",
		"watch 10.2.0.2 -rw":             "Type: whichhop watch 10.2.0.2 -r\n",
		"-n -rwc2 --no-dns 10.2.0.2":     "Type: whichhop watch -n -r -c2 -n 10.2.0.2\n",
		"trace -z 10.2.0.2":              "Type: whichhop trace -A 10.2.0.2\n",
		"watch -q 1 10.2.0.2":            "watch has no -q: leave it out",
		"trace -w 5s 10.2.0.2":           "expected seconds",
		"trace -u -T 10.2.0.2":           "give only one",
		"trace 10.2.0.2 -P":              "-P needs a value",
		"trace -p 80 10.2.0.2:443":       "leave one out",
		"trace 10.2.0.2/24":              "is a prefix",
		"wacth 10.2.0.2":                 `did you mean "whichhop watch"?`,
		"Trace -n 10.2.0.2":              `did you mean "whichhop trace"?`,
		"mtr -rw 10.2.0.2":               `did you mean "whichhop watch"?`,
		"version":                        `did you mean "whichhop --version"?`,
		"-n watch 10.2.0.2":              `start with "whichhop watch"`,
	} {
		if out := l.Run("a", labtest.Program, strings.Fields(line)...); out.Status != statusFailure || out.Stdout != "" || !strings.Contains(out.Stderr, want) {
			t.Errorf("%s: %+v", line, out)
		}
	}
}

func TestTargetsAsPasted(t *testing.T) {
	network := &lab.Network{}
	network.AddTiers([][]string{{"b"}})
	for name, address := range map[string]string{"xn--bcher-kva.test": "10.2.0.2", "server": "fd00:2::2"} {
		network.Nodes = append(network.Nodes, lab.NodeSpec{Name: name, Loopback: []string{address}}) // for the hosts file
	}
	l := labtest.Start(t, network)
	l.Sh("b", `nft 'table inet t { chain c { type filter hook forward priority 0; tcp dport { 443, 8443 } reject with icmpx admin-prohibited; udp dport 443 reject with icmpx admin-prohibited; }; }'`)
	for line, want := range map[string]string{
		"server":                          "trace to server (fd00:2::2)",
		"-n BÜCHER.test":                  "trace to BÜCHER.test (10.2.0.2)",
		"[fd00:2::2]":                     "reached at hop 2",
		"10.2.0.2/32":                     "reached at hop 2",
		"10.2.0.2:443":                    "!X",
		"https://bücher.test/a":           "reached at hop 2",
		"-T https://me:secret@10.2.0.2/a": "!X",
		"-T -p 80 https://10.2.0.2":       "reached at hop 2",
		"-T [fd00:2::2]:8443":             "!X",
		"watch -c1 http://bücher.test":    "10.2.0.2",
	} {
		if out := l.Run("a", labtest.Program, strings.Fields(line)...); !strings.Contains(out.Stdout, want) || out.Stderr != "" || strings.Contains(out.Stdout, "secret") {
			t.Errorf("%s: %+v", line, out)
		}
	}
	out := l.Run("a", "sh", "-c", `printf 'Site;Host name\nOslo;bücher.test:22\n' | "$0" -n --targets -`, labtest.Program)
	if out.Status != 0 || !strings.Contains(out.Stdout, "bücher.test (10.2.0.2)") || !strings.Contains(out.Stderr, "line 2: ports in a list are not used") {
		t.Errorf("%+v", out)
	}
}

func TestFwmarkChoosesTheWay(t *testing.T) {
	network := &lab.Network{}
	network.AddTiers([][]string{{"b"}, {"e"}})
	network.Links = append(network.Links, lab.LinkSpec{A: "a eth1 10.9.0.1/24 fd00:9::1/64", B: "e swp9 10.9.0.2/24 fd00:9::2/64"})
	l := labtest.Start(t, network)
	l.Sh("a", "ip route add default via 10.9.0.2 table 7; ip rule add fwmark 7 table 7; ip -6 route add default via fd00:9::2 table 7; ip -6 rule add fwmark 7 table 7")
	l.Sh("f", "ip route add default via 10.2.0.1; ip -6 route add default via fd00:2::1")
	for line, want := range map[string]string{
		"10.2.0.2": "10.1.0.2", "--fwmark=7 10.2.0.2": "10.9.0.2", "--fwmark 0x7 -I 10.2.0.2": "10.9.0.2", "-M7 -T 10.2.0.2": "10.9.0.2",
		"--mark 7 --multipath 10.2.0.2": "10.9.0.2", "--fwmark=7 -T fd00:2::2": "fd00:9::2",
	} {
		if r := l.Trace("a", strings.Fields(line)...); !r.Reached || r.Hops[0].Responders[0].Address.String() != want {
			t.Errorf("%s: %+v", line, r)
		}
	}
	if out := l.Run("a", labtest.Program, "watch", "-c1", "--fwmark=7", "10.2.0.2"); !strings.Contains(out.Stdout, "1 10.9.0.2") {
		t.Errorf("%+v", out)
	}
}
