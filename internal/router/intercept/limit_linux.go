package intercept

import (
	"fmt"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/whichhop/whichhop/internal/router/responder"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// limiter is a rate limit for each source and one for all, which any number of
// rules may share.
type limiter struct {
	builder *builder
	total   limit
	each    uint32
}

func (b *builder) limiter(name string, each, total uint32) limiter {
	l := limiter{b, limit{name, total}, each}
	b.limits = append(b.limits, l.total)
	return l
}

// within matches, and charges to an address of the packet, what keeps to the limits.
func (l limiter) within(f family, address field) term {
	// An element keeps the rate that it was made with, so another rate needs a new set.
	sources := l.builder.set(setKind{name: l.total.name + "_sources" + f.name, key: f.addressType, timeout: 2 * time.Second, version: uint64(l.each)}, nil)
	return all(sources.remember(address, termOf("limit "+rateText(l.each), perSecond(l.each))),
		termOf(fmt.Sprintf("limit name %q", l.total.name), &expr.Objref{Type: int(nftables.ObjTypeLimit), Name: l.total.name}))
}

func perSecond(n uint32) *expr.Limit {
	return &expr.Limit{Type: expr.LimitTypePkts, Rate: uint64(n), Unit: expr.LimitTimeSecond, Burst: n}
}

func rateText(n uint32) string { return fmt.Sprintf("rate %d/second burst %[1]d packets", n) }

var limitedKinds = []responder.Kind{responder.Expired, responder.Error, responder.Probe, responder.Underlay}

func limitedCounter(kind responder.Kind) string { return string(kind) + "_limited" }

func countLimited(kind responder.Kind) term {
	name := limitedCounter(kind)
	return termOf(fmt.Sprintf("counter name %q", name), &expr.Objref{Type: int(nftables.ObjTypeCounter), Name: name})
}

// Limited returns how many packets of each kind were over a rate limit, and for
// PROBE how many came while the daemon was stalled too. Any goroutine may call it.
func Limited() (map[responder.Kind]uint64, error) {
	counts, main := map[responder.Kind]uint64{}, &nftables.Table{Name: setup.TableName, Family: nftables.TableFamilyINet}
	for _, kind := range limitedKinds {
		object, err := new(nftables.Conn).GetObject(&nftables.CounterObj{Table: main, Name: limitedCounter(kind)})
		if err != nil {
			return nil, fmt.Errorf("reading an nftables counter: %w", err)
		}
		if counter, ok := object.(*nftables.CounterObj); ok {
			counts[kind] = counter.Packets
		}
	}
	return counts, nil
}
