package policy

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
)

// Warning is about a setting that is valid and does nothing.
type Warning struct{ Message, Mend string }

// Warnings returns the settings that do nothing.
func (p *Policy) Warnings() (all []Warning) {
	for i := range p.Rules {
		for _, w := range p.ruleWarnings(i) {
			all = append(all, Warning{fmt.Sprintf("rule %d (line %d) %s", i+1, p.Rules[i].Line, w.Message), w.Mend})
		}
	}
	tunnels, usual := p.Underlay, defaults()
	tunnels.PropagateTTL = false // the tail-end needs no rule
	if p.Audience(Underlay) == nil && !reflect.DeepEqual(tunnels, usual.Underlay) {
		all = append(all, Warning{"[underlay] says which errors to pass on, but no rule reveals them", `add "underlay" to a rule's reveal`})
	}
	return append(all, p.Probe.warnings(&usual.Probe)...)
}

func (p *Policy) ruleWarnings(i int) (all []Warning) {
	r := &p.Rules[i]
	var taken []netip.Prefix
	var takers []string
	for j := range p.Rules[:i] {
		if earlier := &p.Rules[j]; earlier.asksNoMoreThan(r) && earlier.From.overlap(r.From) {
			taken, takers = append(taken, earlier.From...), append(takers, fmt.Sprint("rule ", j+1))
		}
	}
	merged := Merged(taken)
	if !slices.ContainsFunc(r.From, func(prefix netip.Prefix) bool { return !merged.cover(prefix) }) {
		return []Warning{{"never applies: it is shadowed by " + strings.Join(takers, " and "), "the first rule that matches decides, so put the narrower rule first"}}
	}
	// One that reveals nothing has a use as an exception to a later one.
	if r.Silent() && !slices.ContainsFunc(p.Rules[i+1:], func(later Rule) bool { return !later.Silent() && later.From.overlap(r.From) }) {
		return []Warning{{"reveals nothing, and is an exception to no later rule", "list something in its reveal and its fields, or remove it"}}
	}
	if r.Reveal&NeighborState != 0 && r.Reveal&Multipath == 0 {
		all = append(all, Warning{`reveals "neighbor-state", which only the multipath object carries`, `add "multipath" to its reveal`})
	}
	if r.Reveal&NextHop != 0 && r.Fields&Address == 0 {
		all = append(all, Warning{`reveals "next-hop", which has no field but its address`, `add "address" to its fields`})
	}
	return all
}

// asksNoMoreThan reports whether, sources aside, the rule matches every packet that another does.
func (r *Rule) asksNoMoreThan(other *Rule) bool {
	return r.Interfaces.include(other.Interfaces) && r.VRFs.include(other.VRFs) && (r.Key == nil || slices.Equal(r.Key, other.Key))
}

// include reports false where it is not plain that the patterns match every name that the others do.
func (ps Patterns) include(others Patterns) bool {
	const mostCompared = 1 << 16 // pairs, so that long lists cannot make the check slow
	if ps == nil || slices.Contains(ps, "*") || slices.Equal(ps, others) {
		return true
	}
	return others != nil && len(ps)*len(others) <= mostCompared && !slices.ContainsFunc(others, func(other string) bool {
		return !slices.Contains(ps, other) && (strings.ContainsAny(other, `*?[\`) || !ps.Match(other))
	})
}

func (ps Prefixes) overlap(others Prefixes) bool {
	return slices.ContainsFunc(ps, func(p netip.Prefix) bool { return others.Contain(p.Addr()) }) ||
		slices.ContainsFunc(others, func(p netip.Prefix) bool { return ps.Contain(p.Addr()) })
}

// cover reports whether the prefixes together hold every address of another.
func (ps Prefixes) cover(wanted netip.Prefix) bool {
	for a := wanted.Addr(); wanted.Contains(a); {
		holder := ps.holding(a)
		if !holder.IsValid() {
			return false
		}
		a = After(holder)
	}
	return true
}

func (p *Probe) warnings(usual *Probe) []Warning {
	asking := Merged(slices.Concat(p.ByName, p.ByIndex, p.ByAddress))
	neighbors := p.NeighborFrom.overlap(p.ByAddress)
	switch {
	case !p.Enabled && (asking != nil || p.NeighborFrom != nil || p.Interfaces != nil || !slices.Equal(p.LocalFrom, usual.LocalFrom)):
		return []Warning{{"[probe] has lists set, but PROBE is off", "set enabled = true, or remove the lists"}}
	case p.Enabled && !p.LocalFrom.overlap(asking) && !neighbors:
		return []Warning{{"PROBE is enabled for no one", "put a source in by_name, by_index or by_address, and in local_from or neighbor_from"}}
	case p.Enabled && p.NeighborFrom != nil && !neighbors:
		return []Warning{{"no source in [probe] neighbor_from may ask by address, which is the only way to name a neighbour", "add those sources to by_address"}}
	}
	return nil
}
