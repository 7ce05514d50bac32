package intercept

import (
	"fmt"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/whichhop/whichhop/internal/router/responder"
)

const maxSources = 65536

// limiter is a rate limit for each source and one for all, which any number of
// rules may share.
type limiter struct {
	each    uint32
	sources map[string]*nftables.Set // by family
	total   *nftables.NamedObj
}

func (r *ruleset) limiter(name string, each, total uint32) limiter {
	l := limiter{each: each, sources: map[string]*nftables.Set{}}
	for _, f := range families {
		l.sources[f.name] = r.dynamicSet(name+"_sources"+f.name, f.addressType, 2*time.Second)
	}
	l.total = &nftables.NamedObj{Table: r.table, Name: fmt.Sprintf("%s_%d", name, r.generation), Type: nftables.ObjTypeLimit, Obj: perSecond(total)}
	r.objects = append(r.objects, r.conn.AddObj(l.total))
	return l
}

// within matches, and charges to an address of the packet, what keeps to the limits.
func (l limiter) within(f family, address expr.Any) part {
	return slices.Concat(part{address}, update(l.sources[f.name], perSecond(l.each)),
		part{&expr.Objref{Type: int(nftables.ObjTypeLimit), Name: l.total.Name}})
}

func perSecond(n uint32) *expr.Limit {
	return &expr.Limit{Type: expr.LimitTypePkts, Rate: uint64(n), Unit: expr.LimitTimeSecond, Burst: n}
}

var limitedKinds = []responder.Kind{responder.Expired, responder.Error, responder.Probe, responder.Underlay}

func (t *Table) limitedCounter(kind responder.Kind) *nftables.CounterObj {
	return &nftables.CounterObj{Table: t.table, Name: string(kind) + "_limited"}
}

func (t *Table) countLimited(kind responder.Kind) part {
	return part{&expr.Objref{Type: int(nftables.ObjTypeCounter), Name: t.limitedCounter(kind).Name}}
}

// Limited returns how many packets of each kind were over a rate limit, and for
// PROBE how many came while the daemon was stalled too. Any goroutine may call it.
func (t *Table) Limited() (map[responder.Kind]uint64, error) {
	counts := map[responder.Kind]uint64{}
	for _, kind := range limitedKinds {
		// A connection of its own keeps the answers to batches in order.
		object, err := new(nftables.Conn).GetObject(t.limitedCounter(kind))
		if err != nil {
			return nil, fmt.Errorf("reading an nftables counter: %w", err)
		}
		if counter, ok := object.(*nftables.CounterObj); ok {
			counts[kind] = counter.Packets
		}
	}
	return counts, nil
}
