package intercept

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/policy"
)

// ruleset is one generation of chains and sets. Their names carry its number,
// so that one batch can remove the old and add the new.
type ruleset struct {
	*Table
	table *nftables.Table // the one that it is written to
	facts
	policy     *policy.Policy
	generation int
	chains     []*nftables.Chain
	sets       []*nftables.Set
	objects    []nftables.Obj
	err        error
}

func (r *ruleset) add() {
	r.addTransit()
	r.addProbe()
	r.addHeadEnd()
	r.addTailEnd()
}

// alive matches while the daemon keeps up its heartbeat.
func (r *ruleset) alive() part { return in(meta(expr.MetaKeyNFPROTO), r.heartbeat) }

func (r *ruleset) handOver(prefix string) part { return append(r.copyOver(prefix), drop...) }

func (r *ruleset) copyOver(prefix string) part { return logTo(r.policy.LogGroup, prefix) }

func logTo(group uint16, prefix string) part {
	const keys = 1<<unix.NFTA_LOG_GROUP | 1<<unix.NFTA_LOG_PREFIX
	return part{&expr.Log{Key: keys, Group: group, Data: []byte(prefix)}}
}

func (r *ruleset) remove() {
	r.conn.FlushTable(r.table)
	for _, c := range r.chains {
		r.conn.DelChain(c)
	}
	for _, s := range r.sets {
		r.conn.DelSet(s)
	}
	for _, o := range r.objects {
		r.conn.DeleteObject(o)
	}
}

func (r *ruleset) chain(name string) *nftables.Chain {
	return r.addChain(&nftables.Chain{Name: name})
}

func (r *ruleset) hook(name string, hook *nftables.ChainHook, priority nftables.ChainPriority) *nftables.Chain {
	return r.addChain(&nftables.Chain{Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: &priority})
}

func (r *ruleset) addChain(c *nftables.Chain) *nftables.Chain {
	c.Table, c.Name = r.table, fmt.Sprintf("%s_%d", c.Name, r.generation)
	r.chains = append(r.chains, c)
	return r.conn.AddChain(c)
}

func (r *ruleset) rule(c *nftables.Chain, parts ...part) {
	r.conn.AddRule(&nftables.Rule{Table: r.table, Chain: c, Exprs: slices.Concat(parts...)})
}

func (r *ruleset) set(s *nftables.Set, elements []nftables.SetElement) *nftables.Set {
	s.Table, s.Name = r.table, fmt.Sprintf("%s_%d", s.Name, r.generation)
	r.sets = append(r.sets, s)
	r.err = errors.Join(r.err, r.conn.AddSet(s, nil))
	for chunk := range slices.Chunk(elements, 1000) { // an attribute holds 64 KiB
		r.err = errors.Join(r.err, r.conn.SetAddElements(s, chunk))
	}
	return s
}

// dynamicSet is one that rules add to.
func (r *ruleset) dynamicSet(name string, key nftables.SetDatatype, timeout time.Duration) *nftables.Set {
	return r.set(&nftables.Set{Name: name, KeyType: key, Dynamic: true, HasTimeout: true, Timeout: timeout, Size: maxSources}, nil)
}

func (r *ruleset) linkSet(name string, links []uint32) *nftables.Set {
	var elements []nftables.SetElement
	for _, index := range links {
		elements = append(elements, nftables.SetElement{Key: u32(index)})
	}
	return r.set(&nftables.Set{Name: name, KeyType: nftables.TypeIFIndex}, elements)
}

// prefixSet returns nil if none of the prefixes is of the family.
func (r *ruleset) prefixSet(name string, f family, prefixes []netip.Prefix) *nftables.Set {
	var elements []nftables.SetElement
	for _, p := range prefixes {
		if p.Addr().Is4() != f.is4() {
			continue
		}
		elements = append(elements, nftables.SetElement{Key: p.Addr().AsSlice()})
		if end := after(p); end.IsValid() {
			elements = append(elements, nftables.SetElement{Key: end.AsSlice(), IntervalEnd: true})
		}
	}
	if elements == nil {
		return nil
	}
	return r.set(&nftables.Set{Name: name, KeyType: f.addressType, Interval: true}, elements)
}

// after returns the first address past a prefix, if there is one.
func after(p netip.Prefix) netip.Addr {
	b := p.Addr().AsSlice()
	for i := p.Bits(); i < len(b)*8; i++ {
		b[i/8] |= 0x80 >> (i % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last.Next()
}
