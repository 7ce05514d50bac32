package intercept

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/netstate"
	"github.com/whichhop/whichhop/internal/policy"
)

// facts is all that the rules need to know of the router's state.
type facts struct {
	forwarding4, forwarding6 []uint32
	vxlanPorts               []uint16
	bridges                  []bridge
	covered                  [][]uint32 // the links that each policy rule names
	leastMTU, ruleMarks      uint32
}

type bridge struct {
	index uint32
	mac   []byte
}

func factsOf(p *policy.Policy, s *netstate.State) facts {
	f := facts{leastMTU: math.MaxUint32, ruleMarks: s.RuleMarks, covered: make([][]uint32, len(p.Rules))}
	for _, index := range slices.Sorted(maps.Keys(s.Links)) {
		l := s.Links[index]
		f.leastMTU = min(f.leastMTU, l.MTU)
		if l.InVRF || index == netstate.Loopback {
			continue
		}
		if l.Forwards4 {
			f.forwarding4 = append(f.forwarding4, index)
		}
		if l.Forwards6 {
			f.forwarding6 = append(f.forwarding6, index)
		}
		if l.VXLAN != nil && !slices.Contains(f.vxlanPorts, l.VXLAN.Port) {
			f.vxlanPorts = append(f.vxlanPorts, l.VXLAN.Port)
		}
		if l.Bridge {
			f.bridges = append(f.bridges, bridge{index, l.MAC})
		}
		for i, r := range p.Rules {
			if r.Interfaces != nil && r.Interfaces.Match(l.Name) {
				f.covered[i] = append(f.covered[i], index)
			}
		}
	}
	return f
}

// ruleset is one generation of chains and sets. Their names carry its number,
// so that one batch can remove the old and add the new.
type ruleset struct {
	*Table
	facts
	policy     *policy.Policy
	generation int
	chains     []*nftables.Chain
	sets       []*nftables.Set
	err        error
}

func (r *ruleset) add() {
	r.addExpiry()
	r.addProbe()
	r.addHeadEnd()
	r.addTailEnd()
}

// limit returns a chain that passes on to next what is within the rate limits,
// of each source and of all, and gives the verdict to the rest.
func (r *ruleset) limit(name string, total uint32, excess part, next func(family) *nftables.Chain) *nftables.Chain {
	each, all := r.chain(name+"_each"), r.chain(name+"_all")
	within := r.chain(name + "_within")
	for _, f := range families {
		sources := r.set(&nftables.Set{
			Name: name + "_sources" + f.name, KeyType: f.addressType,
			Dynamic: true, HasTimeout: true, Timeout: 2 * time.Second, Size: maxSources,
		}, nil)
		r.rule(each, f.matches(), part{header(f.source, f.addressLen)}, update(sources, perSecond(r.policy.PerSourcePerSecond)), goTo(all))
		r.rule(within, f.matches(), goTo(next(f)))
	}
	r.rule(all, part{perSecond(total)}, goTo(within))
	r.rule(each, excess)
	r.rule(all, excess)
	return each
}

func (r *ruleset) handOver(prefix string) part { return append(r.copyOver(prefix), drop...) }

func (r *ruleset) copyOver(prefix string) part {
	const keys = 1<<unix.NFTA_LOG_GROUP | 1<<unix.NFTA_LOG_PREFIX
	return part{&expr.Log{Key: keys, Group: r.policy.LogGroup, Data: []byte(prefix)}}
}

func (r *ruleset) remove() {
	r.conn.FlushTable(r.table)
	for _, c := range r.chains {
		r.conn.DelChain(c)
	}
	for _, s := range r.sets {
		r.conn.DelSet(s)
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
