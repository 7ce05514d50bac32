package silence_test

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/internal/view/watch"
	"github.com/whichhop/whichhop/trace"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed of the random networks")
	networks  = flag.Uint64("networks", 1000, "how many random networks to try")
)

// modes each return what they got wrong, and what they showed.
var modes = map[string]func(context.Context, *world) (wrong, shown string){
	"trace": func(ctx context.Context, w *world) (string, string) {
		return w.judgeTrace(trace.Run(ctx, w.target, w.options))
	},
	"bulk": func(ctx context.Context, w *world) (wrong, shown string) {
		requests := make(chan trace.Request, 1)
		requests <- trace.Request{Target: trace.Target{Address: w.target}}
		close(requests)
		var outcome trace.Outcome
		if err := trace.RunBulk(ctx, requests, trace.BulkOptions{Options: w.options}, func(o trace.Outcome) { outcome = o }); err != nil {
			return err.Error(), ""
		}
		return w.judgeTrace(outcome.Result, outcome.Err)
	},
	"mtu": func(ctx context.Context, w *world) (string, string) {
		w.options = trace.Options{DiscoverMTU: true}
		return w.judgeTrace(trace.Run(ctx, w.target, w.options))
	},
	"multipath": func(ctx context.Context, w *world) (string, string) {
		w.options.Multipath = true
		return w.judgeTrace(trace.Run(ctx, w.target, w.options))
	},
	"watch": func(ctx context.Context, w *world) (string, string) { return w.judgeWatch(ctx, 12) },
	"watch every path": func(ctx context.Context, w *world) (string, string) {
		w.options.Multipath = true
		return w.judgeWatch(ctx, 3)
	},
}

func TestEveryModeOnRandomNetworks(t *testing.T) {
	for name, mode := range modes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			failed := 0
			for seed := *firstSeed; seed < *firstSeed+*networks; seed++ {
				w := newWorld(seed)
				if wrong, shown := mode(w.Context(t.Context()), w); wrong != "" {
					if failed++; failed > 1 {
						shown = ""
					} else {
						shown = "\n" + w.describe() + shown
					}
					t.Errorf("seed %d, %s: %s%s", seed, w.fault, wrong, shown)
				}
			}
		})
	}
}

func (w *world) describe() string {
	text := fmt.Sprintf("the fault is on %s %s to %s\n", w.at.Node.Name, w.at.Name, w.at.Peer.Node.Name)
	for _, n := range w.Nodes[1:] {
		text += fmt.Sprintf("%s: silent %t, slow %v, limit %v, reveals %v\n", n.Name, n.Silent, n.Slow, n.Limit, n.Reveal)
	}
	return text
}

func (w *world) judgeTrace(r trace.Result, err error) (wrong, shown string) {
	if err != nil {
		return err.Error(), ""
	}
	m, nodes := topology.Of(r), []trace.Node(nil)
	for _, router := range m.Routers {
		nodes = append(nodes, router.Node)
	}
	// A few probes of one flow cannot always show that it takes several paths.
	if r.Graph != nil || w.fault != perPacket {
		wrong = w.invented(nodes, m.Links)
	}
	if wrong == "" {
		wrong = w.judgeFindings(r.Findings, r.Reached)
	}
	if wrong == "" && r.Graph != nil && r.Graph.Complete && w.met() {
		wrong = "the graph is called complete"
	}
	if wrong == "" && w.fault == blackHole && w.met() && !r.Reached && r.Graph == nil {
		wrong = w.judgeLastHop(r.Hops)
	}
	if wrong == "" && w.options.DiscoverMTU {
		wrong = w.judgeMTU(r)
	}
	if wrong == "" {
		return "", ""
	}
	var text strings.Builder
	page := report.Trace{Out: &text, Target: r.Target}
	if r.Graph != nil {
		_ = page.Graph(r)
	}
	for _, hop := range r.Hops {
		if r.Graph == nil {
			_ = page.Hop(hop)
		}
	}
	_ = page.Summary(r, false)
	return wrong, text.String()
}

// met reports whether a probe ran into a fault that stops it.
func (w *world) met() bool { return w.at.Dropped > 0 || w.fault == loop && w.at.Peer.Node.Looped > 0 }

func (w *world) judgeWatch(ctx context.Context, rounds int) (wrong, shown string) {
	session := newSession(ctx, w.target, w.options, time.Second)
	watch.Group{session}.Run(ctx, rounds)
	if err := session.Err(); err != nil {
		return err.Error(), ""
	}
	r := session.Report()
	wrong = w.judgeFindings(r.Findings, r.Reached)
	// Until per-packet balancing is seen, a silent router on a longer way looks like loss.
	unclear := w.fault == perPacket && slices.ContainsFunc(w.Nodes, func(n *sim.Node) bool { return n.Silent })
	if !w.met() && wrong == "" && !unclear {
		for _, hop := range r.Hops {
			if hop.Loss > 0 && slices.ContainsFunc(hop.Responders, func(r watch.Responder) bool { return r.Loss > 0 }) {
				wrong = fmt.Sprintf("loss at hop %d", hop.TTL)
			}
		}
		if r.Loss > 0 || slices.ContainsFunc(r.Events, func(e watch.Event) bool { return e.Kind == watch.Outage }) {
			wrong = "loss or an outage"
		}
	}
	var text strings.Builder
	if wrong != "" {
		_ = r.WriteText(&text, false)
	}
	return wrong, text.String()
}

// names reports whether a message has a node's name or one of its addresses at a place.
func (w *world) names(message, before string, node *sim.Node) bool {
	_, rest, _ := strings.Cut(message, before)
	label := strings.TrimRight(strings.Fields(rest + " .")[0], ",:")
	return label == node.Name || label == node.AnswersFrom.String() ||
		slices.ContainsFunc(node.Ports, func(p *sim.Port) bool { return p.Address(w.target.Is4()).String() == label })
}

// lastBefore returns the routers that can be the last to answer before the faulty
// cable: its own, or if that is silent those before it.
func (w *world) lastBefore(node *sim.Node) (last []*sim.Node) {
	if !node.Silent {
		return []*sim.Node{node}
	}
	for _, n := range w.Nodes {
		if slices.Contains(w.past(n, 1), node) {
			last = append(last, w.lastBefore(n)...)
		}
	}
	return last
}

func (w *world) judgeFindings(findings []trace.Finding, reached bool) string {
	near, far := w.at.Node, w.at.Peer.Node
	var kinds []trace.FindingKind
	for _, f := range findings {
		isTrue := false
		switch kinds = append(kinds, f.Kind); f.Kind {
		case trace.RateLimited:
			isTrue = strings.HasPrefix(f.Message, "the target limits") && w.host.Limit.Burst > 0 || w.fault == perPacket ||
				slices.ContainsFunc(w.Nodes, func(n *sim.Node) bool { return n.Limit.Burst > 0 && w.names(f.Message, "", n) })
		case trace.BlackHole:
			isTrue = w.fault == blackHole && slices.ContainsFunc(w.lastBefore(near), func(n *sim.Node) bool {
				_, out, named := strings.Cut(f.Message, "out by ")
				return n == w.Nodes[0] || w.names(f.Message, "past ", n) && (!named || n != near || strings.HasPrefix(out, w.at.Name))
			})
		case trace.Loop:
			isTrue = w.fault == loop && (w.names(f.Message, "loops: ", near) || w.names(f.Message, "loops: ", far))
		case trace.MTU:
			isTrue = w.fault == reportedMTU && w.names(f.Message, ": ", near) || w.fault == silentMTU && slices.ContainsFunc(w.lastBefore(near), func(n *sim.Node) bool {
				return n == w.Nodes[0] || w.names(f.Message, "past ", n)
			})
		case trace.PerPacket:
			isTrue = w.fault == perPacket
		}
		if !isTrue {
			return "this is untrue: " + f.Message
		}
	}
	// A target that answers once a second leaves no time to try every silent flow, and that is said.
	limited := slices.ContainsFunc(findings, func(f trace.Finding) bool { return strings.HasPrefix(f.Message, "the target limits") })
	switch {
	case !w.met() && !reached:
		return "the target is not reached"
	case w.fault == blackHole && w.met() && w.options.Multipath && reached && !slices.Contains(kinds, trace.BlackHole) && !limited:
		return "the black hole is not named"
	case w.fault == loop && w.met() && !slices.Contains(kinds, trace.Loop):
		return "the loop is not named"
	}
	return ""
}

func (w *world) judgeLastHop(hops []trace.Hop) string {
	last := w.Nodes[0]
	for _, hop := range hops {
		if len(hop.Responders) > 0 {
			last = w.sender(hop.Responders[0])
		}
	}
	if !slices.Contains(w.lastBefore(w.at.Node), last) {
		return "the trace does not end at the black hole"
	}
	return ""
}

func (w *world) judgeMTU(r trace.Result) string {
	mtu, want := 0, 1500
	for _, hop := range r.Hops {
		if hop.MTU != 0 {
			mtu = hop.MTU
		}
	}
	if w.fault == silentMTU && w.met() || w.fault == reportedMTU && slices.ContainsFunc(r.Findings, func(f trace.Finding) bool { return f.Kind == trace.MTU }) {
		want = w.mtu
	}
	if mtu != want || !r.Reached && w.fault == silentMTU {
		return fmt.Sprintf("the MTU is %d, not %d, or the target is not reached", want, mtu)
	}
	return ""
}
