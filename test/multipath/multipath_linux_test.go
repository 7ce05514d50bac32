// Package multipath_test compares multipath traces with the networks that were built.
package multipath_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

var targets = []string{"10.2.0.2", "fd00:2::2"}

const config = `[limits]
errors_per_second = 1000000
per_source_per_second = 1000000
[[rule]]
from = ["0.0.0.0/0", "::/0"]
reveal = ["node", "incoming", "outgoing", "next-hop", "multipath", "neighbor-state"]
`

func fan(width int) *lab.Network {
	var middle []string
	for i := range width {
		middle = append(middle, fmt.Sprint("m", i+1))
	}
	n := &lab.Network{Serve: config}
	n.AddTiers([][]string{{"b"}, middle, {"e"}})
	return n
}

func load(t *testing.T, name string) *lab.Network {
	n := labtest.Load(t, name)
	n.Serve = config
	return n
}

// cables returns the links that were built and the links that were found, as
// "node node". Nodes are known by their addresses, whatever they call themselves.
func cables(n *lab.Network, g *trace.Graph) (built, found []string) {
	owner := map[string]string{}
	for _, l := range n.Links {
		a, b := strings.Fields(l.A), strings.Fields(l.B)
		for _, end := range [][]string{a, b} {
			for _, prefix := range end[2:] {
				address, _, _ := strings.Cut(prefix, "/")
				owner[address] = end[0]
			}
		}
		if a[0] != "a" {
			built = append(built, a[0]+" "+b[0])
		}
	}
	name := func(id string) string {
		if id == "" {
			return "nothing"
		}
		return owner[g.Node(id).Addresses[0].String()]
	}
	for _, l := range g.Links {
		found = append(found, name(l.From)+" "+name(l.To))
	}
	slices.Sort(built)
	slices.Sort(found)
	return built, found
}

func checkComplete(t *testing.T, n *lab.Network, result trace.Result) {
	t.Helper()
	g := result.Graph
	built, found := cables(n, g)
	if !slices.Equal(built, found) || len(g.Nodes) != len(n.Nodes)-1 || !g.Complete || !result.Reached || result.Findings != nil {
		t.Errorf("to %s: %d nodes, complete %t, findings %v\nbuilt %q\nfound %q", result.Target.Address, len(g.Nodes), g.Complete, result.Findings, built, found)
	}
	for _, l := range g.Links {
		start, end := g.Node(l.From).Name+" "+l.Outgoing.Name.String()+" ", " "+l.NextHop.String()+"/"
		if !slices.ContainsFunc(n.Links, func(s lab.LinkSpec) bool { return strings.HasPrefix(s.A, start) && strings.Contains(s.B, end) }) {
			t.Errorf("no cable runs from %sto%s", start, end)
		}
	}
}

func TestGraphEqualsWhatWasBuilt(t *testing.T) {
	for name, n := range map[string]*lab.Network{"2": fan(2), "8": fan(8), "16": fan(16), "64": fan(64), "clos": load(t, "clos")} {
		t.Run(name, func(t *testing.T) {
			l := labtest.Start(t, n)
			for _, target := range targets {
				frames := l.Capture("a", "eth0", func() { checkComplete(t, n, l.Trace("a", "--multipath", target)) })
				for _, frame := range frames {
					if p, ok := icmpext.ParsePacket(frame[14:]); ok && p.Length > icmpext.FamilyOf(p.Source).MaxError() {
						t.Fatalf("a reply of %d bytes", p.Length)
					}
				}
			}
		})
	}
}

// Statistics may miss a path once in a hundred, so this asks for a graph in
// which every link is true and nearly all are present, over several traces.
func TestWithoutLists(t *testing.T) {
	for name, plain := range map[string][]string{"none": {"b", "m1", "m2", "m3", "m4", "e"}, "first": {"b", "m2"}, "middle": {"m1", "m3", "e"}} {
		t.Run(name, func(t *testing.T) {
			n := fan(4)
			for i := range n.Nodes {
				n.Nodes[i].Plain = slices.Contains(plain, n.Nodes[i].Name)
			}
			l, exact := labtest.Start(t, n), 0
			for i := range 10 {
				g := l.Trace("a", "--multipath", targets[i%2]).Graph
				built, found := cables(n, g)
				found = slices.Compact(found) // a nameless router is a node for each address
				if g.Complete || slices.ContainsFunc(found, func(s string) bool { return !slices.Contains(built, s) }) {
					t.Errorf("complete %t\nbuilt %q\nfound %q", g.Complete, built, found)
				}
				if slices.Equal(built, found) {
					exact++
				}
			}
			if exact < 7 {
				t.Errorf("only %d of 10 traces found every path", exact)
			}
		})
	}
}

func TestDeadBranch(t *testing.T) {
	l := labtest.Start(t, load(t, "dead-branch"))
	for target, want := range map[string]string{
		targets[0]: "b: next hop 10.4.0.2 on swp3 does not answer ARP",
		targets[1]: "b: next hop fd00:4::2 on swp3 does not answer neighbour discovery",
	} {
		result := l.Trace("a", "--multipath", target)
		if !slices.Equal(result.Findings, []trace.Finding{{Kind: trace.DeadNextHop, TTL: 1, Message: want}}) || !result.Reached || len(result.Graph.Nodes) != 4 {
			t.Errorf("%+v %+v", result.Findings, result.Graph)
		}
	}
	l.Sh("c", `printf '"];<script>\033[2J\\' >/proc/sys/kernel/hostname`)
	l.Serve("c", config)
	dot := l.Sh("a", labtest.Program+" trace --multipath --format dot 10.2.0.2")
	file := filepath.Join(t.TempDir(), "path.dot")
	if err := os.WriteFile(file, []byte(dot), 0o600); err != nil {
		t.Fatal(err)
	}
	if out := l.Run("a", "dot", "-Tsvg", file); out.Stderr != "" || !strings.Contains(out.Stdout, "DEAD") || !strings.Contains(out.Stdout, `&lt;script&gt;\x1b[2J`) {
		t.Errorf("graphviz: %+v", out)
	}
}

func TestRouteKindsAndChanges(t *testing.T) {
	n := fan(3)
	l := labtest.Start(t, n)
	for _, script := range []string{
		"ip route replace 10.2.0.0/24 nexthop via 10.3.0.2 weight 2 nexthop via 10.4.0.2 nexthop via 10.5.0.2",
		`for i in 3 4 5; do ip nexthop add id $i via 10.$i.0.2 dev swp$((i-1)); ip nexthop add id 1$i via fd00:$i::2 dev swp$((i-1)); done
		ip nexthop add id 9 group 3/4/5; ip nexthop add id 19 group 13/14/15
		ip route replace 10.2.0.0/24 nhid 9; ip route del fd00:2::/64; ip route add fd00:2::/64 nhid 19`,
		"echo 0 >/proc/sys/net/ipv6/fib_multipath_hash_policy", // only the flow label varies
	} {
		l.Sh("b", script)
		for _, target := range targets {
			checkComplete(t, n, l.Trace("a", "--multipath", target))
		}
	}
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.4.0.2")
	if _, found := cables(n, l.Trace("a", "--multipath", targets[0]).Graph); !slices.Equal(found, []string{"b m2", "e f", "m2 e"}) {
		t.Errorf("after the route changed: %q", found)
	}
}

func TestListedButNotFollowed(t *testing.T) {
	l := labtest.Start(t, fan(3))
	l.Sh("b", "echo 0 >/proc/sys/net/ipv4/fib_multipath_hash_policy")
	result := l.Trace("a", "--multipath", targets[0])
	left := slices.DeleteFunc(result.Graph.Links, func(l trace.Link) bool { return !l.NotFollowed })
	if len(left) != 2 || result.Graph.Complete || !result.Reached || result.ProbesSent > 100 {
		t.Errorf("%d probes, not followed: %+v", result.ProbesSent, left)
	}
}

func TestParallelLinksAreSeparate(t *testing.T) {
	g := labtest.Start(t, load(t, "unnumbered")).Trace("a", "--multipath", targets[0]).Graph
	var found []string
	for _, l := range g.Links {
		found = append(found, fmt.Sprint(l.Outgoing.Name, l.NextHop, l.Incoming.Name))
	}
	want := []string{"swp1 fe80::3 swp1", "swp2 fe80::3 swp2", "swp3 fe80::4 swp1", "swp4 fe80::4 swp2", "swp9 10.2.0.2 "}
	if !slices.Equal(found, want) || len(g.Nodes) != 4 || !g.Complete {
		t.Errorf("%q", found)
	}
}
