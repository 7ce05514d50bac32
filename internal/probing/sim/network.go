// Package sim is the socket's twin in memory: a network of routers that forward
// real packets, on a clock that jumps over waits. Tests give it loss, delay, rate
// limits, silence and per-packet balancing, all from a seed.
package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"
)

// Network is nodes and cables. A test may change any exported field at any time.
type Network struct {
	// Nodes starts with the host that probes.
	Nodes []*Node
	// Unprivileged withholds raw sockets, as Linux does from an ordinary user.
	Unprivileged bool
	// Overflowing is the share of replies that the probing host has no room for.
	Overflowing float64

	random  *rand.Rand
	nonces  *rand.ChaCha8
	now     time.Time
	cables  int
	changes []change
}

type change struct {
	at    time.Time
	apply func()
}

// Node is a host or a router.
type Node struct {
	Name   string
	Router bool
	Ports  []*Port
	Routes []Route
	// Loopback holds addresses that belong to no port.
	Loopback []netip.Addr

	// Seed starts the hash that picks a flow's way. Routers with one seed choose alike.
	Seed uint64
	// PerPacket picks a way for each packet at random.
	PerPacket bool
	// Dead drops everything. ForwardingLoss is the share of forwarded packets that it drops.
	Dead           bool
	ForwardingLoss float64

	Reveal Reveal
	// Silent sends no ICMP errors, and Slow delays them.
	Silent bool
	Slow   time.Duration
	// Limit bounds the ICMP errors. Echo replies and resets have none.
	Limit Limit
	// AnswerLimit bounds those too, as a BSD host or a firewall does.
	AnswerLimit Limit
	// Listens is a TCP port that is open. Filtered drops TCP to every other.
	Listens  uint16
	Filtered bool
	// AnswersFrom takes the place of the incoming port's address in errors, and of the
	// target's in Echo replies.
	AnswersFrom netip.Addr
	// ShortQuotes quotes only 8 bytes past the IP header.
	ShortQuotes bool

	// Received counts the packets that were addressed to the node, and Looped those
	// that it sent back by the port that they came in by.
	Received, Looped int

	errors, answers bucket
	pages           int // of its list of paths, sent so far
}

// Reveal says which objects a router adds to its errors.
type Reveal struct{ Node, Incoming, Outgoing, NextHop, Members, Paths, NodeAddress bool }

// Everything is what the daemon can reveal.
var Everything = Reveal{Node: true, Incoming: true, Outgoing: true, NextHop: true, Members: true, Paths: true}

// Limit is a token bucket. The zero value sets no limit.
type Limit struct {
	PerSecond float64
	Burst     int
}

// LinuxLimit is Linux's default for IPv4.
var LinuxLimit = Limit{PerSecond: 1, Burst: 6}

// Route sends a prefix out of some ports, at equal cost.
type Route struct {
	Prefix netip.Prefix
	Via    []*Port
}

// Port is one end of a cable.
type Port struct {
	Node      *Node
	Peer      *Port
	Name      string
	Addresses []netip.Addr
	// MTU is reported to the sender of a larger packet that may not be fragmented.
	MTU int
	// Fault strikes the packets that leave by this port.
	Fault
	// Members makes the cable a bundle, with a fault for each of its members.
	Members []Fault
	// Dropped counts the packets that its faults have dropped.
	Dropped int
}

// Fault is what one direction of a cable does to packets.
type Fault struct {
	// Loss is the share of packets that it drops, from 0 to 1.
	Loss float64
	// DropOver, if set, is the largest packet that passes. No error tells of the others.
	DropOver int
	Delay    time.Duration
}

// New returns an empty network.
func New(seed uint64) *Network {
	var key [32]byte
	be.PutUint64(key[:], seed)
	return &Network{random: rand.New(rand.NewPCG(seed, 0)), nonces: rand.NewChaCha8(key), now: time.Unix(1_800_000_000, 0)}
}

// Now is the network's clock.
func (n *Network) Now() time.Time { return n.now }

// After makes a change once the clock has advanced so far.
func (n *Network) After(d time.Duration, apply func()) {
	n.changes = append(n.changes, change{n.now.Add(d), apply})
	slices.SortStableFunc(n.changes, func(a, b change) int { return a.at.Compare(b.at) })
}

// Node returns the node of that name, or nil.
func (n *Network) Node(name string) *Node {
	if i := slices.IndexFunc(n.Nodes, func(node *Node) bool { return node.Name == name }); i >= 0 {
		return n.Nodes[i]
	}
	return nil
}

// AddHost adds a node that does not forward.
func (n *Network) AddHost(name string) *Node {
	node := &Node{Name: name, Seed: n.random.Uint64()}
	n.Nodes = append(n.Nodes, node)
	return node
}

// AddRouter adds a node that does.
func (n *Network) AddRouter(name string) *Node {
	node := n.AddHost(name)
	node.Router = true
	return node
}

// Connect adds a cable with addresses of its own in both families, and returns a's end.
func (n *Network) Connect(a, b *Node) *Port {
	n.cables++
	end := func(node *Node, host byte) *Port {
		high, low := byte(n.cables>>8), byte(n.cables)
		return node.addPort(fmt.Sprint("swp", len(node.Ports)+1),
			netip.AddrFrom4([4]byte{10, high, low, host}), netip.AddrFrom16([16]byte{0: 0xFD, 2: high, 3: low, 15: host}))
	}
	return join(end(a, 1), end(b, 2))
}

func (node *Node) addPort(name string, addresses ...netip.Addr) *Port {
	p := &Port{Node: node, Name: name, Addresses: addresses, MTU: 1500, Fault: Fault{Delay: 50 * time.Microsecond}}
	node.Ports = append(node.Ports, p)
	return p
}

func join(a, b *Port) *Port {
	a.Peer, b.Peer = b, a
	return a
}

// Toward returns the node's first port that leads to a neighbour, or nil.
func (node *Node) Toward(neighbour *Node) *Port {
	if i := slices.IndexFunc(node.Ports, func(p *Port) bool { return p.Peer.Node == neighbour }); i >= 0 {
		return node.Ports[i]
	}
	return nil
}

// Address returns the port's address of one family, or the zero address.
func (p *Port) Address(ipv4 bool) netip.Addr { return inFamily(p.Addresses, ipv4) }

// Address returns the node's first address of one family.
func (node *Node) Address(ipv4 bool) netip.Addr { return inFamily(node.addresses(), ipv4) }

func inFamily(addresses []netip.Addr, ipv4 bool) netip.Addr {
	if i := slices.IndexFunc(addresses, func(a netip.Addr) bool { return a.Is4() == ipv4 }); i >= 0 {
		return addresses[i]
	}
	return netip.Addr{}
}

func (node *Node) addresses() []netip.Addr {
	all := slices.Clone(node.Loopback)
	for _, p := range node.Ports {
		all = append(all, p.Addresses...)
	}
	return all
}

// Owns reports whether an address is the node's.
func (node *Node) Owns(a netip.Addr) bool {
	return slices.Contains(node.Loopback, a) || slices.ContainsFunc(node.Ports, func(p *Port) bool { return slices.Contains(p.Addresses, a) })
}

// RouteTo replaces the node's routes to a host.
func (node *Node) RouteTo(host *Node, via ...*Port) {
	for _, a := range host.addresses() {
		prefix := netip.PrefixFrom(a, a.BitLen())
		node.Routes = slices.DeleteFunc(node.Routes, func(r Route) bool { return r.Prefix == prefix })
		if len(via) > 0 {
			node.Routes = append(node.Routes, Route{prefix, via})
		}
	}
}

// RouteShortest gives every node all its shortest ways to every host.
func (n *Network) RouteShortest() {
	for _, host := range n.Nodes {
		if host.Router {
			continue
		}
		distance := map[*Node]int{host: 1}
		for queue := []*Node{host}; len(queue) > 0; queue = queue[1:] {
			node, via := queue[0], []*Port(nil)
			for _, p := range node.Ports {
				switch next := p.Peer.Node; {
				case distance[next] == 0:
					if node.Router || node == host {
						distance[next], queue = distance[node]+1, append(queue, next)
					}
				case distance[next] == distance[node]-1 && (next.Router || next == host):
					via = append(via, p)
				}
			}
			node.RouteTo(host, via...)
		}
	}
}

// Tiers returns the hosts a and f, and tiers of routers of the given widths between
// them, each cabled to every router of the next. The second router of the first
// tier is r1-2.
func Tiers(seed uint64, reveal Reveal, widths ...int) *Network {
	n := New(seed)
	previous := []*Node{n.AddHost("a")}
	add := func(tier []*Node) {
		for _, from := range previous {
			for _, to := range tier {
				n.Connect(from, to)
			}
		}
		previous = tier
	}
	for i, width := range widths {
		tier := make([]*Node, width)
		for j := range tier {
			tier[j] = n.AddRouter(fmt.Sprintf("r%d-%d", i+1, j+1))
			tier[j].Reveal = reveal
		}
		add(tier)
	}
	add([]*Node{n.AddHost("f")})
	n.RouteShortest()
	return n
}
