package fabric

// A router that names no node has one address for each interface that it answers
// from. Where that is the interface that the flow came in by, an address stands for
// a link, and a pair of addresses on a path would be no link at all. Where it is the
// router's own, the pair is the link. Only the shape of the paths tells which.

// groups is a union-find of small numbers.
type groups []int

func newGroups(n int) groups {
	g := make(groups, n)
	for i := range g {
		g[i] = i
	}
	return g
}

func (g groups) find(i int) int {
	for g[i] != i {
		g[i] = g[g[i]]
		i = g[i]
	}
	return i
}

func (g groups) join(i, j int) {
	i, j = g.find(i), g.find(j)
	g[max(i, j)] = min(i, j)
}

// mergeAliases makes one node of the addresses that are shown to be one router's.
func (b *builder) mergeAliases() {
	nameless := make([]bool, len(b.Nodes))
	for _, visits := range b.visits {
		for _, v := range visits {
			if v.entry != 0 && !nameless[v.node] {
				nameless[v.node] = !b.sender(v.Step).named()
			}
		}
	}
	same := newGroups(len(b.Nodes))
	b.joinByPort(same, nameless)
	for target := range b.targets {
		b.joinByShape(same, nameless, target)
	}
	for n := range b.Nodes {
		if root := same.find(n); root != n {
			b.Nodes[root].Add(b.Nodes[n].Router)
		}
	}
	for _, visits := range b.visits {
		for i := range visits {
			visits[i].node = same.find(visits[i].node)
		}
	}
}

// joinByPort joins the addresses that come before one named interface, since a cable has two ends.
func (b *builder) joinByPort(same groups, nameless []bool) {
	type port struct {
		node int
		port int32
	}
	before := map[port]int{}
	for _, visits := range b.visits {
		for i := 1; i < len(visits); i++ {
			from, to := visits[i-1].node, port{visits[i].node, b.entries.at(visits[i].entry).port}
			if !nameless[from] || to.port == 0 {
				continue
			}
			if other, known := before[to]; known && b.Nodes[other].TTL == b.Nodes[from].TTL {
				same.join(from, other)
			}
			before[to] = from
		}
	}
}

// joinByShape looks at blocks: addresses that share the addresses after them. With
// addresses for interfaces, a block is a router. Each of its addresses is then fed by
// one block, several blocks feed it, and its hop has other blocks unless it is the last.
// With addresses for routers, a block is a tier or a pod, and fails one of those tests.
func (b *builder) joinByShape(same groups, nameless []bool, target int) {
	edges := map[[2]int]bool{}
	for p, visits := range b.visits {
		for i := 1; i < len(visits) && b.paths[p].Target == target; i++ {
			edges[[2]int{visits[i-1].node, visits[i].node}] = true
		}
	}
	blocks, before := newGroups(len(b.Nodes)), map[int]int{}
	for e := range edges {
		if from, to := e[0], e[1]; nameless[from] && (nameless[to] || b.Nodes[to].Role == Target) {
			if other, known := before[to]; known {
				blocks.join(from, other)
			}
			before[to] = from
		}
	}
	type shape struct{ manyFeeders, sharedAddress, last, uneven bool }
	shapes, feederOfBlock, feederOfNode, atHop := map[int]shape{}, map[int]int{}, map[int]int{}, map[int]map[int]bool{}
	for e := range edges {
		feeder, block, ttl := blocks.find(e[0]), blocks.find(e[1]), b.Nodes[e[1]].TTL
		s := shapes[block]
		if other, known := feederOfBlock[block]; known && other != feeder {
			s.manyFeeders = true
		}
		if other, known := feederOfNode[e[1]]; known && other != feeder {
			s.sharedAddress = true
		}
		s.uneven = s.uneven || ttl != b.Nodes[block].TTL
		shapes[block], feederOfBlock[block], feederOfNode[e[1]] = s, feeder, feeder
		if b.Nodes[e[1]].Role == Target {
			s := shapes[feeder]
			s.last = true
			shapes[feeder] = s
		}
		if atHop[ttl] == nil {
			atHop[ttl] = map[int]bool{}
		}
		if b.Nodes[e[1]].Role == Router {
			atHop[ttl][block] = true
		}
	}
	for n := range b.Nodes {
		block := blocks.find(n)
		if s := shapes[block]; s.manyFeeders && !s.sharedAddress && !s.uneven && (s.last || len(atHop[b.Nodes[n].TTL]) > 1) {
			same.join(n, block)
		}
	}
}
