// Package silence_test checks what each mode makes of replies that do not come, in
// the simulator and on kernel routers.
package silence_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/trace"
)

// fault is what a random network has wrong with it.
type fault int

const (
	healthy fault = iota
	blackHole
	loop
	reportedMTU
	silentMTU
	perPacket
)

func (f fault) String() string {
	return [...]string{"healthy", "black hole", "loop", "reported MTU", "silent MTU", "per packet"}[f]
}

// world is a random network, and the truth about it.
type world struct {
	*sim.Network
	host    *sim.Node
	target  netip.Addr
	options trace.Options
	fault   fault
	// at is the faulty cable, from its near end. A loop turns back at its far end.
	at  *sim.Port
	mtu int
}

var shared = netip.MustParseAddr("192.0.0.8")

// newWorld gives the same network for the same seed, with every rate limit unspent.
func newWorld(seed uint64) *world {
	random := rand.New(rand.NewPCG(seed, 1))
	chance := func(p float64) bool { return random.Float64() < p }
	widths := []int{1}
	for range 1 + random.IntN(4) {
		widths = append(widths, 1+random.IntN(3))
	}
	if chance(0.1) {
		widths = widths[1:]
	}
	w := &world{Network: sim.Tiers(seed, sim.Reveal{}, append(widths, 1)...), fault: fault(max(int(seed%8)-2, 0))}
	w.host, w.Unprivileged = w.Node("f"), chance(0.3)
	routers := slices.Clone(w.Nodes[1 : len(w.Nodes)-1])
	pick := func() *sim.Node { return routers[random.IntN(len(routers))] }
	if from := routers[random.IntN(len(routers)-1)]; chance(0.3) { // a second cable
		w.Connect(from, from.Ports[len(from.Ports)-1].Peer.Node)
		w.RouteShortest()
	}
	if from := routers[random.IntN(len(routers)-1)]; chance(0.3) { // a longer way
		via, detour := w.ways(from), w.AddRouter("detour")
		out := w.Connect(from, detour)
		detour.RouteTo(w.host, w.Connect(detour, via[0].Peer.Node))
		detour.RouteTo(w.Nodes[0], out.Peer)
		from.RouteTo(w.host, append(via, out)...)
		routers = append(routers, detour)
	}
	ipv4 := chance(0.7)
	w.target = w.host.Address(ipv4)
	if !w.Unprivileged && chance(0.3) {
		w.options.Protocol = trace.TCP
	}

	reveals := []sim.Reveal{sim.Everything, {}, {Node: true}, {Node: true, Incoming: true, Outgoing: true, NextHop: true}, {Node: true, Incoming: true, Paths: true}}
	usual, mixed := reveals[random.IntN(len(reveals))], chance(0.3)
	for _, r := range routers {
		if r.Reveal = usual; mixed {
			r.Reveal = reveals[random.IntN(len(reveals))]
		}
		if ipv4 && r.Reveal.Node && seed%5 == 0 {
			r.AnswersFrom = shared
		}
	}
	for _, r := range routers {
		switch {
		case chance(0.08):
			r.Silent = true
		case chance(0.08):
			r.Slow = time.Duration(random.IntN(1000)) * time.Millisecond
		case chance(0.12):
			r.Limit = sim.LinuxLimit
		case chance(0.05):
			r.Limit = sim.Limit{PerSecond: 10, Burst: 10}
		}
	}
	if chance(0.3) {
		w.host.Limit = sim.LinuxLimit
	}

	from := pick()
	via := w.ways(from)
	w.at, w.mtu = via[random.IntN(len(via))], 1280+random.IntN(200)
	switch far := w.at.Peer.Node; {
	case w.fault == blackHole:
		w.at.Loss = 1
	case w.fault == loop && far != w.host:
		far.RouteTo(w.host, w.at.Peer)
		from.RouteTo(w.host, w.at)
		from.Silent, far.Silent = false, far.Silent && !ipv4
	case w.fault == reportedMTU:
		w.at.MTU, from.Silent = w.mtu, false
	case w.fault == silentMTU:
		w.at.DropOver = w.mtu
	case w.fault == perPacket && len(via) > 1:
		from.PerPacket = true
	default:
		w.fault = healthy
	}
	return w
}

// ways returns a node's ways to the target.
func (w *world) ways(node *sim.Node) []*sim.Port {
	for _, r := range node.Routes {
		if w.host.Owns(r.Prefix.Addr()) {
			return r.Via
		}
	}
	return nil
}

// past returns the nodes that lie so many hops past one.
func (w *world) past(node *sim.Node, hops int) []*sim.Node {
	nodes := []*sim.Node{node}
	for range hops {
		var next []*sim.Node
		for _, n := range nodes {
			for _, p := range w.ways(n) {
				if !slices.Contains(next, p.Peer.Node) {
					next = append(next, p.Peer.Node)
				}
			}
		}
		nodes = next
	}
	return nodes
}

func (w *world) isAt(node *sim.Node, ttl int) bool {
	return slices.Contains(w.past(w.Nodes[0], ttl), node)
}

// who returns the node behind a name, or else an address.
func (w *world) who(name string, address netip.Addr) *sim.Node {
	if name != "" {
		return w.Node(name)
	}
	if i := slices.IndexFunc(w.Nodes, func(n *sim.Node) bool { return n.Owns(address) }); i >= 0 {
		return w.Nodes[i]
	}
	return nil
}

func (w *world) sender(r trace.Responder) *sim.Node {
	return w.who(r.Extensions.Node.Name.String(), r.Address)
}

// invented describes the first node or link of a graph that the network does not have.
func (w *world) invented(nodes []trace.Node, links []trace.Link) string {
	byID := map[string]trace.Node{}
	for _, n := range nodes {
		node := w.who(n.Name, n.Addresses[0])
		// An error that ends a path answers every later probe too, and may be rate-limited.
		if byID[n.ID] = n; node != nil && !w.isAt(node, n.TTL) && w.fault != reportedMTU {
			return fmt.Sprintf("%s is not at hop %d", node.Name, n.TTL)
		}
	}
	for _, l := range links {
		from, to := byID[l.From], byID[l.To]
		a := w.who(from.Name, from.Addresses[0])
		if a == nil {
			continue
		}
		fits := func(p *sim.Port) bool {
			named := func(i icmpext.Interface, p *sim.Port) bool { return i.Name.IsZero() || i.Name.String() == p.Name }
			if !named(l.Outgoing, p) || l.NextHop.IsValid() && !slices.Contains(p.Peer.Addresses, l.NextHop) {
				return false
			}
			if l.To == "" {
				return true
			}
			b := w.who(to.Name, to.Addresses[0])
			return b == nil || slices.Contains(w.past(p.Peer.Node, to.TTL-from.TTL-1), b) && (to.TTL > from.TTL+1 || named(l.Incoming, p.Peer))
		}
		if !slices.ContainsFunc(w.ways(a), fits) {
			return fmt.Sprintf("no link leads from %s at hop %d by %q to %s at hop %d", from.Label(), from.TTL, l.Outgoing.Name, to.Label(), to.TTL)
		}
	}
	return ""
}
