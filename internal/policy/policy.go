// Package policy reads the daemon's configuration, and says who may see what.
package policy

import (
	"net/netip"
	"path"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
)

// Reveal is a set of objects.
type Reveal uint16

// The objects, in the order of revealWords.
const (
	Incoming Reveal = 1 << iota
	Outgoing
	NextHop
	Node
)

var revealWords = []string{"incoming", "outgoing", "next-hop", "node"}

// Fields is a set of the fields of an object.
type Fields uint16

// The fields, in the order of fieldWords.
const (
	Index Fields = 1 << iota
	Address
	Name
	MTU
)

var fieldWords = []string{"index", "address", "name", "mtu"}

// Policy is a configuration that has passed every check.
type Policy struct {
	Rules []Rule
	// NodeName and NodeAddresses are empty where the router's own apply.
	NodeName           string
	NodeAddresses      []netip.Addr
	ErrorsPerSecond    uint32
	PerSourcePerSecond uint32
	MarkMask           uint32
	LogGroup           uint16
	Wire               icmpext.Options
}

// Rule says what some sources are shown.
type Rule struct {
	// From is sorted, and no prefix in it holds another.
	From []netip.Prefix
	// Interfaces holds patterns. Nil matches any interface.
	Interfaces []string
	Reveal     Reveal
	Fields     Fields
}

// Silent reports whether the rule leaves its sources to the kernel.
func (r *Rule) Silent() bool { return r.Reveal == 0 || r.Fields == 0 }

// Covers reports whether the rule applies to packets that arrive on an interface.
func (r *Rule) Covers(name string) bool {
	return r.Interfaces == nil || slices.ContainsFunc(r.Interfaces, func(pattern string) bool {
		ok, _ := path.Match(pattern, name) // patterns are checked on loading
		return ok
	})
}

// Match returns the first rule for a source and an arrival interface, or nil.
func (p *Policy) Match(source netip.Addr, arrival string) *Rule {
	holds := func(prefix netip.Prefix) bool { return prefix.Contains(source) }
	for i := range p.Rules {
		if r := &p.Rules[i]; slices.ContainsFunc(r.From, holds) && r.Covers(arrival) {
			return r
		}
	}
	return nil
}
