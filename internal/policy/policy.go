// Package policy reads the daemon's configuration, and says who may see what.
package policy

import (
	"net/netip"
	"path"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/token"
)

// Reveal is a set of objects.
type Reveal uint16

// The objects, in the order of revealWords.
const (
	Incoming Reveal = 1 << iota
	Outgoing
	NextHop
	Node
	Multipath
	NeighborState
	Underlay
)

var revealWords = []string{"incoming", "outgoing", "next-hop", "node", "multipath", "neighbor-state", "underlay"}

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
	Rules    []Rule
	Probe    Probe
	Underlay Tunnels
	// NodeName and NodeAddresses are empty where the router's own apply.
	NodeName           string
	NodeAddresses      []netip.Addr
	UnderlayPerSecond  uint32
	ProbesPerSecond    uint32
	ErrorsPerSecond    uint32
	PerSourcePerSecond uint32
	MarkMask           uint32
	LogGroup           uint16
	Wire               icmpext.Options

	folder string // where key files are looked for
}

// Rule says what some sources are shown.
type Rule struct {
	From       Prefixes
	Interfaces Patterns
	// Key is set where the rule matches only probes with a token.
	Key    []byte
	Reveal Reveal
	Fields Fields
}

// Silent reports whether the rule leaves its sources to the kernel.
func (r *Rule) Silent() bool { return r.Reveal == 0 || r.Fields == 0 && r.Reveal&Multipath == 0 }

// Prefixes is sorted, and no prefix in it holds another.
type Prefixes []netip.Prefix

// Contain reports whether a prefix holds the address.
func (ps Prefixes) Contain(a netip.Addr) bool {
	return slices.ContainsFunc(ps, func(p netip.Prefix) bool { return p.Contains(a) })
}

// Patterns holds shell patterns for interface names. Nil matches any name.
type Patterns []string

// Match reports whether a pattern matches the name, which is empty for an
// interface that is not known.
func (ps Patterns) Match(name string) bool {
	return ps == nil || name != "" && slices.ContainsFunc(ps, func(pattern string) bool {
		ok, _ := path.Match(pattern, name) // patterns are checked on loading
		return ok
	})
}

// Match returns the first rule for a packet and its arrival interface, or nil.
func (p *Policy) Match(packet *icmpext.Packet, arrival string) *Rule {
	for i := range p.Rules {
		if r := &p.Rules[i]; r.From.Contain(packet.Source) && r.Interfaces.Match(arrival) && r.provenBy(packet) {
			return r
		}
	}
	return nil
}

func (r *Rule) provenBy(p *icmpext.Packet) bool {
	const udp, udpHeader = 17, 8
	return r.Key == nil || p.Protocol == udp && len(p.Payload) > udpHeader &&
		token.Valid(p.Payload[udpHeader:], r.Key, p.Source, p.Destination, time.Now())
}

// Objects is a set of the kinds of object that an underlay router sends.
type Objects uint16

// The kinds, in the order of objectWords.
const (
	InterfaceObjects Objects = 1 << iota
	NodeObject
	MPLSObject
)

var objectWords = []string{"interface", "node", "mpls"}

// Tunnels says what a tunnel's ends do.
type Tunnels struct {
	From         Prefixes
	Objects      Objects
	MaxPayload   uint16
	PropagateTTL bool
}

// Probe says whose PROBE requests are answered.
type Probe struct {
	Enabled                    bool
	LocalFrom, NeighborFrom    Prefixes
	ByName, ByIndex, ByAddress Prefixes
	Interfaces                 Patterns
}

// AllowsLocal reports whether a source may set the L-bit so.
func (p *Probe) AllowsLocal(source netip.Addr, local bool) bool {
	if local {
		return p.LocalFrom.Contain(source)
	}
	return p.NeighborFrom.Contain(source)
}

// AllowsQuery reports whether a source may ask that way. A request too
// malformed to have a way passes if the source is allowed any.
func (p *Probe) AllowsQuery(source netip.Addr, q icmpext.Query) bool {
	return (q == 0 || q == icmpext.ByName) && p.ByName.Contain(source) ||
		(q == 0 || q == icmpext.ByIndex) && p.ByIndex.Contain(source) ||
		(q == 0 || q == icmpext.ByAddress) && p.ByAddress.Contain(source)
}
