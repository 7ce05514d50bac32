package silence_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/trace"
)

var everyPath = trace.Options{Multipath: true}

func links(g *trace.Graph) (all []string) {
	for _, l := range g.Links {
		all = append(all, fmt.Sprintf("%s>%s", g.Node(l.From).Label(), g.Node(l.To).Label()))
	}
	return all
}

func TestADeadMemberOfABundleIsFound(t *testing.T) {
	for seed := range uint64(20) {
		for reveal, want := range map[sim.Reveal]string{
			sim.Everything: `r1-1 \(out by swp2\[swp2s1\], next hop 10.0.2.2\)`,
			named:          `r1-1`,
			plain:          `10.0.1.2`,
		} {
			n := sim.Tiers(seed, reveal, 1, 1, 1)
			out(n, 1).Members = []sim.Fault{{}, {Loss: 1}, {}}
			if r := run(t, n, everyPath); out(n, 1).Dropped > 0 || reveal.Members {
				wantFindings(t, r.Findings, `black-hole at 1: flows vanish past `+want+`, while others arrive: source port \d+ is one`)
				if !r.Reached || r.Graph.Complete {
					t.Errorf("seed %d: reached %t, complete %t", seed, r.Reached, r.Graph.Complete)
				}
			}
		}
	}
}

func TestOneDeadFlowDoesNotEndASearch(t *testing.T) {
	for seed := range uint64(20) {
		n := sim.Tiers(seed, sim.Everything, 1, 1, 1)
		router(n, 1).Reveal.Members, router(n, 2).Reveal.Members = false, false
		n.Nodes[0].Ports[0].Members, out(n, 1).Members = []sim.Fault{{}, {Loss: 1}}, []sim.Fault{{Loss: 1}, {}, {}}
		if r := run(t, n, everyPath); !r.Reached || r.Graph.Complete && out(n, 1).Dropped > 0 {
			t.Errorf("seed %d: reached %t, complete %t", seed, r.Reached, r.Graph.Complete)
		}
	}
}

func TestSilentRoutersDoNotEndASearch(t *testing.T) {
	for _, reveal := range []sim.Reveal{plain, sim.Everything} {
		for _, first := range []int{1, 2} {
			n := line(reveal, 12)
			for tier := first; tier <= 12; tier++ {
				router(n, tier).Silent = true
			}
			if r := run(t, n, everyPath); r.Distance() != 13 || r.Findings != nil || r.Graph.Complete || len(r.Graph.Nodes) != first {
				t.Errorf("the target is at %d, with %v: %+v", r.Distance(), r.Findings, r.Graph)
			}
		}
	}
}

func TestShortQuotesOnEveryPath(t *testing.T) {
	n := sim.Tiers(1, plain, 1, 1, 2, 1)
	router(n, 2).Silent = true
	for _, node := range n.Nodes {
		node.ShortQuotes = true
	}
	want := []string{"10.0.1.2>10.0.3.2", "10.0.1.2>10.0.4.2", "10.0.3.2>10.0.5.2", "10.0.4.2>10.0.6.2", "10.0.5.2>10.0.7.2", "10.0.6.2>10.0.7.2"}
	if r := run(t, n, everyPath); !slices.Equal(links(r.Graph), want) || r.Findings != nil {
		t.Errorf("%q, %v", links(r.Graph), r.Findings)
	}
}

// A router whose chip forwards lists its paths and names no choice among them.
func TestLinksAreDrawnFromTheirFarEnds(t *testing.T) {
	for _, reveal := range []sim.Reveal{{Node: true, Paths: true}, {Node: true, Incoming: true, Paths: true}} {
		want := []string{"r1-1>r2-1", "r1-1>r2-2", "r1-1>r2-3", "r2-1>r3-1", "r2-2>r3-1", "r2-3>r3-1", "r3-1>10.0.8.2"}
		if r := run(t, sim.Tiers(1, reveal, 1, 3, 1), everyPath); !slices.Equal(links(r.Graph), want) || r.Findings != nil {
			t.Errorf("%q, %v", links(r.Graph), r.Findings)
		}
	}
}

func TestLinuxLimitsEverywhere(t *testing.T) {
	whole := 0
	for seed := range uint64(50) {
		n := sim.Tiers(seed, plain, 1, 2, 1)
		for _, node := range n.Nodes {
			node.Limit = sim.LinuxLimit
		}
		r := run(t, n, everyPath)
		if len(r.Graph.Links) == 6 {
			whole++
		}
		wantFindings(t, r.Findings, `(rate-limited at 4: the target limits .*)?`)
	}
	if whole < 45 {
		t.Errorf("only %d of 50 graphs are whole", whole)
	}
}

func TestPerPacketBalancingDrawsNoFalseLink(t *testing.T) {
	for seed := range uint64(20) {
		n := sim.Tiers(seed, named, 1, 2, 2, 1)
		router(n, 1).PerPacket = true
		router(n, 2).RouteTo(n.Node("f"), out(n, 2))
		n.Node("r2-2").RouteTo(n.Node("f"), n.Node("r2-2").Toward(n.Node("r3-2")))
		r := run(t, n, everyPath)
		wantFindings(t, r.Findings, `per-packet at [23]: .*`)
		if got := links(r.Graph); !slices.Equal(got, []string{"r1-1>r2-1", "r1-1>r2-2"}) || r.Distance() != 5 {
			t.Errorf("seed %d: %q", seed, got)
		}
	}
}

// The simulator's twin of a lab also shows that the order does not depend on which flow came first.
func TestEveryRunListsAGraphInOneOrder(t *testing.T) {
	clos, err := lab.Load("clos")
	if err != nil {
		t.Fatal(err)
	}
	var first []string
	for seed := range uint64(10) {
		n, err := sim.FromLab(seed, clos)
		if err != nil {
			t.Fatal(err)
		}
		r := run(t, n, everyPath)
		got := links(r.Graph)
		for _, hop := range r.Hops {
			got = append(got, hop.Responders[0].Extensions.Node.Name.String())
		}
		if first == nil {
			first = got
		}
		if !slices.Equal(got, first) || len(r.Graph.Links) != 17 || !r.Graph.Complete {
			t.Errorf("seed %d: %q, want %q", seed, got, first)
		}
	}
}
