package fabric

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// Path is the routers that one flow crosses.
type Path struct {
	// Target is an index into the addresses that Build is given.
	Target int
	// Steps starts at TTL 1. A silent one must be shown to be so, and not by a rate limit.
	Steps []Step
	// Arrives is set if the target follows the last step. Otherwise nothing answers further on.
	Arrives bool
}

// Role is what a node is to the paths.
type Role uint8

// The roles.
const (
	Router Role = iota
	Source
	Target
	// Silent stands for every router at one distance that does not answer.
	Silent
	// Void is where flows go that nothing answers any more.
	Void
)

// Node is a router, or one end of the paths.
type Node struct {
	Role Role
	identity.Router
	// TTL is the least distance at which it was met.
	TTL int
}

// Link is a cable, or one member of a bundle, in the direction of the targets.
type Link struct {
	// From and To are indexes into the nodes.
	From, To int
	// FromAddress and ToAddress are what the two answered from, for a flow on the link.
	FromAddress, ToAddress netip.Addr

	Outgoing, OutgoingSub, Incoming, IncomingSub icmpext.Interface
	NextHop                                      netip.Addr
}

// Part is something that can fail.
type Part struct {
	Kind blame.Kind
	// Links are those that it consists of, or that touch it.
	Links []int
	// Node is the index of a router or a target, or else -1.
	Node int
	// Unavoidable is set if each target's flows either all cross it, or none do. No
	// flow then tells its loss from loss on the way back from those targets.
	Unavoidable bool
}

// Fabric is what some paths add up to.
type Fabric struct {
	Nodes []Node
	Links []Link
	// Parts starts with one for each link, in the same order.
	Parts []Part
	// Crosses holds each path's parts, and Route its links in order. Both are nil for
	// a path with a silence that other paths contradict.
	Crosses, Route [][]int
	// Forks holds what is known of the ways on from each node.
	Forks []Fork
}

// Fork is a node's ways toward one target.
type Fork struct {
	Node, Target int
	// Links counts those that flows took, and NextHops the same without the members of bundles.
	Links, NextHops int
	// Listed is how many next hops the router says that it has, or 0.
	Listed int
	// Paths are those that reach the node.
	Paths []int
}

// Kinds returns each part's.
func (f *Fabric) Kinds() []blame.Kind {
	kinds := make([]blame.Kind, len(f.Parts))
	for i, p := range f.Parts {
		kinds[i] = p.Kind
	}
	return kinds
}

// visit is a step with its node.
type visit struct {
	Step
	node int
}

// linkKey tells links apart. A router may answer from any of its addresses, so the
// address counts only where nothing else says which way the flow came in.
type linkKey struct {
	from, to         int
	exit, port, seen int32
}

type builder struct {
	*Atlas
	Fabric
	paths   []Path
	targets []netip.Addr
	// visits holds each path's, from the source to the target or the void.
	visits [][]visit
	links  map[linkKey]int
}

// Build works out the parts that the paths cross.
func (a *Atlas) Build(paths []Path, targets []netip.Addr) *Fabric {
	b := &builder{Atlas: a, paths: paths, targets: targets, links: map[linkKey]int{}}
	b.Crosses, b.Route = make([][]int, len(paths)), make([][]int, len(paths))
	b.placeSteps()
	b.mergeAliases()
	b.reconcileSilences()
	b.followDeadFlows(Silent)
	b.followDeadFlows(Target)
	b.addLinks()
	b.addGroups()
	b.addForks()
	b.markUnavoidable()
	return &b.Fabric
}

// placeSteps finds the node of each step.
func (b *builder) placeSteps() {
	type place struct {
		role  Role
		index int32 // of the sender or the target
		ttl   int
	}
	places, repeated := map[place]int{}, b.repeatedSenders()
	node := func(p place, who identity.Router) int {
		n, known := places[p]
		if !known {
			if n = b.sameRouter(p.role, who, p.ttl, p.role == Router && repeated[p.index]); n < 0 {
				n, b.Nodes = len(b.Nodes), append(b.Nodes, Node{Role: p.role, TTL: p.ttl})
			}
			b.Nodes[n].Add(who)
			b.Nodes[n].TTL, places[p] = min(b.Nodes[n].TTL, p.ttl), n
		}
		return n
	}
	for _, p := range b.paths {
		visits := append(make([]visit, 0, len(p.Steps)+2), visit{node: node(place{role: Source}, identity.Router{})})
		for i, s := range p.Steps {
			at := place{Router, b.entries.at(s.entry).sender, i + 1}
			n, known := places[at]
			if s == (Step{}) {
				n = node(place{role: Silent, ttl: i + 1}, identity.Router{})
			} else if !known {
				n = node(at, b.sender(s).identity())
			}
			visits = append(visits, visit{s, n})
		}
		end, who := place{role: Void, ttl: len(visits)}, identity.Router{}
		if p.Arrives {
			end.role, end.index, who.Addresses = Target, int32(p.Target), b.targets[p.Target:p.Target+1]
		}
		b.visits = append(b.visits, append(visits, visit{node: node(end, who)}))
	}
}

// repeatedSenders returns those that one path meets twice, as when routers share an address.
func (b *builder) repeatedSenders() map[int32]bool {
	repeated := map[int32]bool{}
	for _, p := range b.paths {
		for i, s := range p.Steps {
			who := b.entries.at(s.entry).sender
			if slices.ContainsFunc(p.Steps[:i], func(earlier Step) bool { return b.entries.at(earlier.entry).sender == who }) {
				repeated[who] = true
			}
		}
	}
	return repeated
}

// sameRouter returns the node that a sender is known as already, or -1.
func (b *builder) sameRouter(role Role, who identity.Router, ttl int, repeated bool) int {
	for i := range b.Nodes {
		switch n := &b.Nodes[i]; {
		case n.Role != role || role != Router && role != Target || n.Named() != who.Named():
		case n.TTL == ttl && n.Alike(who), !repeated && n.Same(who):
			return i
		}
	}
	return -1
}

// way is a way out of a node, or the node if it names none.
type way struct {
	node int
	exit int32
}

// reconcileSilences deals with flows that fall silent behind an interface whose far
// end answers other flows: the replies were lost, or limited. One that goes no
// further is put on that link. The path of one that does has a hole, and is left out.
func (b *builder) reconcileSilences() {
	type farEnd struct {
		visit
		answered, silent int
	}
	ends := map[way]farEnd{}
	for _, visits := range b.visits {
		for i, v := range visits[:len(visits)-1] {
			if v.exit == 0 {
				continue
			}
			end := ends[way{v.node, v.exit}]
			switch next := visits[i+1]; b.Nodes[next.node].Role {
			case Silent:
				end.silent++
			case Router, Target:
				end.visit, end.answered = next, end.answered+1
			}
			ends[way{v.node, v.exit}] = end
		}
	}
	for p, visits := range b.visits {
		for i, v := range visits[:len(visits)-1] {
			switch end, next := ends[way{v.node, v.exit}], b.Nodes[visits[i+1].node].Role; {
			case next == Void && end.answered > 0:
				visits[i+1] = end.visit
			case next == Silent && end.answered > 0 && (end.answered > end.silent || b.sides.at(v.exit).nextHop.IsValid()):
				b.visits[p] = nil
			}
		}
	}
}

// followDeadFlows deals with flows that were last heard where live ones go on to a
// silent router, or to the target. They may have gone as far.
func (b *builder) followDeadFlows(to Role) {
	next := map[way]visit{}
	for p, visits := range b.visits {
		for i := 1; i < len(visits) && b.paths[p].Arrives; i++ {
			if b.Nodes[visits[i].node].Role == to {
				next[way{visits[i-1].node, visits[i-1].exit}] = visits[i]
			}
		}
	}
	for p, visits := range b.visits {
		for last := len(visits) - 1; last > 0 && last <= math.MaxUint8 && b.Nodes[visits[last].node].Role == Void; last++ {
			v, known := next[way{visits[last-1].node, visits[last-1].exit}]
			if !known {
				break
			} else if to == Target {
				visits[last] = v
				break
			}
			visits = slices.Insert(visits, last, v)
		}
		b.visits[p] = visits
	}
}

func (b *builder) addLinks() {
	for p, visits := range b.visits {
		for i := 1; i < len(visits); i++ {
			link := b.link(visits[i-1], visits[i])
			b.Route[p] = append(b.Route[p], link)
			b.cross(p, link)
		}
	}
}

func (b *builder) cross(path, part int) {
	if !slices.Contains(b.Crosses[path], part) {
		b.Crosses[path] = append(b.Crosses[path], part)
	}
}

func (b *builder) link(from, to visit) int {
	in := b.entries.at(to.entry)
	key := linkKey{from: from.node, to: to.node, exit: from.exit, port: in.port}
	if key.exit == 0 && key.port == 0 {
		key.seen = in.sender
	}
	if link, known := b.links[key]; known {
		return link
	}
	out, port := b.sides.at(from.exit), b.sides.at(in.port)
	b.links[key] = len(b.Links)
	b.Parts = append(b.Parts, Part{Kind: blame.Divisible, Links: []int{len(b.Links)}, Node: -1})
	b.Links = append(b.Links, Link{
		From: from.node, To: to.node, FromAddress: b.addressOf(from), ToAddress: b.addressOf(to),
		Outgoing: out.through, OutgoingSub: out.member, NextHop: out.nextHop, Incoming: port.through, IncomingSub: port.member,
	})
	return len(b.Links) - 1
}

func (b *builder) addressOf(v visit) netip.Addr {
	if n := b.Nodes[v.node]; n.Role == Target {
		return n.Addresses[0]
	}
	return b.sender(v.Step).address()
}

// bundleKey is a link without its members.
type bundleKey struct {
	from, to           int
	outgoing, incoming icmpext.Interface
	nextHop, address   netip.Addr
}

func (l *Link) bundle() bundleKey {
	key := bundleKey{from: l.From, to: l.To, outgoing: l.Outgoing, incoming: l.Incoming, nextHop: l.NextHop}
	if l.Outgoing.IsZero() && l.Incoming.IsZero() && !l.NextHop.IsValid() {
		key.address = l.ToAddress
	}
	return key
}

// addGroups adds the routers, the bundles, and the spans across silent routers.
// Several routers may hide in one silence, so a link into it may stand for several.
// Each is cleared only if every span from a way in to a way out is.
func (b *builder) addGroups() {
	add := func(known *int, kind blame.Kind, node int) int {
		if *known == 0 {
			*known, b.Parts = len(b.Parts), append(b.Parts, Part{Kind: kind, Node: node})
		}
		return *known
	}
	nodes, bundleOf, bundles := make([]int, len(b.Nodes)), make([]int, len(b.Links)), map[bundleKey]*int{}
	for i := range b.Links {
		l := &b.Links[i]
		for _, n := range []int{l.From, l.To} {
			if role := b.Nodes[n].Role; role == Router || role == Silent {
				part := add(&nodes[n], blame.Whole, n)
				b.Parts[part].Links = append(b.Parts[part].Links, i)
			}
		}
		if !l.OutgoingSub.IsZero() || !l.IncomingSub.IsZero() {
			if bundles[l.bundle()] == nil {
				bundles[l.bundle()] = new(0)
			}
			bundleOf[i] = add(bundles[l.bundle()], blame.Whole, -1)
			b.Parts[bundleOf[i]].Links = append(b.Parts[bundleOf[i]].Links, i)
		}
	}
	spans := map[[2]int]*int{}
	for p, route := range b.Route {
		intoSilence := -1
		for _, link := range route {
			to := b.Links[link].To
			for _, part := range []int{nodes[to], bundleOf[link]} {
				if part != 0 {
					b.cross(p, part)
				}
			}
			if silent := b.Nodes[to].Role == Silent; silent && intoSilence < 0 {
				intoSilence = link
			} else if key := [2]int{intoSilence, link}; !silent && intoSilence >= 0 {
				if spans[key] == nil {
					spans[key] = new(0)
				}
				part := add(spans[key], blame.Span, -1)
				b.Parts[part].Links, intoSilence = key[:], -1
				b.cross(p, part)
			}
		}
	}
}

func (b *builder) addForks() {
	forks, links, bundles := map[[2]int]int{}, map[[2]int]bool{}, map[int]map[bundleKey]bool{}
	for p, route := range b.Route {
		target := b.paths[p].Target
		for i, link := range route {
			l := &b.Links[link]
			at, known := forks[[2]int{l.From, target}]
			if !known {
				at, b.Forks = len(b.Forks), append(b.Forks, Fork{Node: l.From, Target: target})
				forks[[2]int{l.From, target}], bundles[at] = at, map[bundleKey]bool{}
			}
			fork := &b.Forks[at]
			fork.Paths, fork.Listed = append(fork.Paths, p), max(fork.Listed, b.entries.at(b.visits[p][i].entry).total)
			if !links[[2]int{link, target}] {
				links[[2]int{link, target}], bundles[at][l.bundle()] = true, true
				fork.Links, fork.NextHops = fork.Links+1, len(bundles[at])
			}
		}
	}
}

// markUnavoidable goes by the flows that arrive: one that dies may have been on its way anywhere.
func (b *builder) markUnavoidable() {
	flows, crossing := make([]int, len(b.targets)), map[[2]int]int{}
	for p, parts := range b.Crosses {
		if target := b.paths[p].Target; b.paths[p].Arrives && parts != nil {
			flows[target]++
			for _, part := range parts {
				crossing[[2]int{part, target}]++
				b.Parts[part].Unavoidable = true
			}
		}
	}
	for key, n := range crossing {
		if n < flows[key[1]] {
			b.Parts[key[0]].Unavoidable = false
		}
	}
}

// CompareLinks orders links by distance and then by name, alike in every run.
func (f *Fabric) CompareLinks(i, j int) int {
	a, b := &f.Links[i], &f.Links[j]
	from, to := &f.Nodes[a.From], &f.Nodes[a.To]
	return cmp.Or(from.TTL-f.Nodes[b.From].TTL, from.Compare(f.Nodes[b.From].Router),
		identity.CompareInterfaces(a.Outgoing, b.Outgoing), identity.CompareInterfaces(a.OutgoingSub, b.OutgoingSub),
		to.Compare(f.Nodes[b.To].Router), identity.CompareInterfaces(a.Incoming, b.Incoming), a.ToAddress.Compare(b.ToAddress), i-j)
}

// LinksWhere returns those that pass a test, in order.
func (f *Fabric) LinksWhere(test func(*Link) bool) (links []int) {
	for i := range f.Links {
		if test(&f.Links[i]) {
			links = append(links, i)
		}
	}
	slices.SortFunc(links, f.CompareLinks)
	return links
}
