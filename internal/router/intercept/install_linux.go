package intercept

import (
	"errors"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/userdata"
)

// maxElements is the size of a set that rules add to.
const maxElements = 65536

// batch is the changes that turn one table into another.
type batch struct {
	conn     *nftables.Conn
	id       *nftables.Table
	from, to *table
	err      error
}

// queue changes as little as it can, and nothing if the two are alike, because
// every transaction restarts other programs' dumps. It removes no base chain:
// the kernel would drop all that waits in any NFQUEUE.
func (b *batch) queue() error {
	gone := slices.DeleteFunc(slices.Clone(b.from.sets), func(s *set) bool { return s.becomes(b.to.setNamed(s.name)) })
	rewrite := len(gone) > 0 || !slices.Equal(b.from.limits, b.to.limits) || b.from.chainsText() != b.to.chainsText()
	if rewrite {
		b.conn.FlushTable(b.id)
	}
	for _, s := range gone {
		b.conn.DelSet(b.setOf(s))
	}
	for _, l := range without(b.from.limits, b.to.limits) {
		b.conn.DeleteObject(b.limitOf(l))
	}
	for _, l := range without(b.to.limits, b.from.limits) {
		b.conn.AddObj(b.limitOf(l))
	}
	for _, name := range without(b.to.counters, b.from.counters) {
		b.conn.AddObj(&nftables.CounterObj{Table: b.id, Name: name})
	}
	for _, s := range b.to.sets {
		b.fill(s)
	}
	if rewrite {
		b.writeChains()
	}
	return b.err
}

// becomes reports whether a set can stay, with some elements changed. Intervals
// that touch cannot be changed one by one.
func (s *set) becomes(next *set) bool {
	return next != nil && s.setKind == next.setKind && (!s.interval || slices.Equal(s.elements, next.elements))
}

func (b *batch) fill(s *set) {
	var had []element
	id := b.setOf(s)
	if old := b.from.setNamed(s.name); old != nil && old.becomes(s) {
		had = old.elements
	} else {
		b.err = errors.Join(b.err, b.conn.AddSet(id, nil))
	}
	const perMessage = 500 // an attribute holds 64 KiB
	for some := range slices.Chunk(without(had, s.elements), perMessage) {
		b.err = errors.Join(b.err, b.conn.SetDeleteElements(id, keysOf(some)))
	}
	for some := range slices.Chunk(without(s.elements, had), perMessage) {
		b.err = errors.Join(b.err, b.conn.SetAddElements(id, keysOf(some)))
	}
}

func (b *batch) writeChains() {
	for _, old := range b.from.chains {
		if old.hook == nil && !slices.ContainsFunc(b.to.chains, func(c *chain) bool { return c.name == old.name }) {
			b.conn.DelChain(b.chainOf(old))
		}
	}
	for _, c := range b.to.chains {
		b.conn.AddChain(b.chainOf(c)) // which leaves one that exists as it is
	}
	for _, c := range b.to.chains {
		for _, r := range c.rules {
			comment := userdata.AppendString(nil, userdata.TypeComment, r.comment)
			b.conn.AddRule(&nftables.Rule{Table: b.id, Chain: b.chainOf(c), Exprs: r.exprs, UserData: comment})
		}
	}
}

func (b *batch) chainOf(c *chain) *nftables.Chain {
	id := &nftables.Chain{Table: b.id, Name: c.name}
	if h := c.hook; h != nil {
		id.Type, id.Hooknum, id.Device = nftables.ChainTypeFilter, h.point.number, h.device
		id.Priority = nftables.ChainPriorityRef(nftables.ChainPriority(h.priority))
	}
	return id
}

func (b *batch) setOf(s *set) *nftables.Set {
	id := &nftables.Set{Table: b.id, Name: s.name, KeyType: s.key, Interval: s.interval}
	if s.timeout != 0 {
		id.Dynamic, id.HasTimeout, id.Timeout, id.Size = true, true, s.timeout, maxElements
	}
	return id
}

func (b *batch) limitOf(l limit) nftables.Obj {
	return &nftables.NamedObj{Table: b.id, Name: l.name, Type: nftables.ObjTypeLimit, Obj: perSecond(l.perSecond)}
}

func keysOf(elements []element) (keys []nftables.SetElement) {
	for _, e := range elements {
		keys = append(keys, nftables.SetElement{Key: []byte(e.key)})
		if e.end != "" {
			keys = append(keys, nftables.SetElement{Key: []byte(e.end), IntervalEnd: true})
		}
	}
	return keys
}

// without returns the items that are not among the others.
func without[T comparable](items, others []T) []T {
	known := make(map[T]bool, len(others))
	for _, other := range others {
		known[other] = true
	}
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return known[item] })
}
