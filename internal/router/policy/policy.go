// Package policy reads the daemon's configuration, and says who may see what.
package policy

import (
	"cmp"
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
	IncomingSub
	OutgoingSub
)

// Anything is every object.
const Anything = ^Reveal(0)

var revealWords = []string{"incoming", "outgoing", "next-hop", "node", "multipath", "neighbor-state", "underlay", "incoming-sub", "outgoing-sub"}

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

// Forwarding says what forwards the router's packets.
type Forwarding uint8

// The choices, in the order of forwardingWords.
const (
	// ByFlags believes the kernel's word on which routes and ports a chip has taken over.
	ByFlags Forwarding = iota
	ByHardware
	ByKernel
)

var forwardingWords = []string{"auto", "hardware", "kernel"}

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
	// MarkMask is zero where the daemon is to choose.
	MarkMask   uint32
	Forwarding Forwarding
	LogGroup   uint16
	Wire       icmpext.Options
	// Decapsulate holds the tunnels whose inner source is answered when the outer TTL runs out here.
	Decapsulate Outer
	// MaxQuote is the most that an extended error quotes, or zero to let the packet decide.
	MaxQuote uint16
	// MetricsListen is absent where no metrics are served.
	MetricsListen netip.AddrPort

	folder string // where key files are looked for
}

// Rule says what some sources are shown.
type Rule struct {
	Line             int // where the file starts it
	From             Prefixes
	Interfaces, VRFs Patterns
	// Key is set where the rule matches only probes with a token.
	Key    []byte
	Reveal Reveal
	Fields Fields
	// Hide holds the interfaces that the rule never names.
	Hide Patterns
}

// Hides reports whether the rule never names an interface.
func (r *Rule) Hides(name string) bool { return r.Hide != nil && r.Hide.Match(name) }

// Silent reports whether the rule leaves its sources to the kernel.
func (r *Rule) Silent() bool { return r.Reveal == 0 || r.Fields == 0 && r.Reveal&Multipath == 0 }

// Prefixes is sorted, and no prefix in it holds another.
type Prefixes []netip.Prefix

// Contain reports whether a prefix holds the address.
func (ps Prefixes) Contain(a netip.Addr) bool { return ps.holding(a).IsValid() }

// holding returns the prefix that holds the address, if any does.
func (ps Prefixes) holding(a netip.Addr) netip.Prefix {
	i, found := slices.BinarySearchFunc(ps, a, func(p netip.Prefix, a netip.Addr) int { return p.Addr().Compare(a) })
	switch {
	case found:
		return ps[i]
	case i > 0 && ps[i-1].Contains(a):
		return ps[i-1]
	}
	return netip.Prefix{}
}

// After returns the first address past a prefix, if there is one.
func After(p netip.Prefix) netip.Addr {
	b := p.Addr().AsSlice()
	for i := p.Bits(); i < len(b)*8; i++ {
		b[i/8] |= 0x80 >> (i % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last.Next()
}

// Merged sorts prefixes, and leaves out those that another holds.
func Merged(all []netip.Prefix) (ps Prefixes) {
	slices.SortFunc(all, netip.Prefix.Compare)
	for _, prefix := range all {
		if len(ps) == 0 || !ps[len(ps)-1].Overlaps(prefix) {
			ps = append(ps, prefix)
		}
	}
	return ps
}

// Audience returns every source that some rule may show one of the objects.
func (p *Policy) Audience(objects Reveal) Prefixes {
	var all []netip.Prefix
	for _, r := range p.Rules {
		if !r.Silent() && r.Reveal&objects != 0 {
			all = append(all, r.From...)
		}
	}
	return Merged(all)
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

// DefaultVRF is the name by which rules know all that is outside any VRF.
const DefaultVRF = "default"

// Arrival is where a packet came in. Interface is empty if it is not known.
type Arrival struct{ Interface, VRF string }

// Covers reports whether the rule applies to what arrives there.
func (r *Rule) Covers(a Arrival) bool {
	return r.Interfaces.Match(a.Interface) && r.inVRF(a.VRF)
}

// Match returns the first rule for a packet, or nil.
func (p *Policy) Match(packet *icmpext.Packet, arrival Arrival) *Rule {
	for i := range p.Rules {
		if r := &p.Rules[i]; r.From.Contain(packet.Source) && r.Covers(arrival) && r.provenBy(packet) {
			return r
		}
	}
	return nil
}

// Least returns no more than a packet could be shown wherever it arrived, if
// that is not known. Otherwise a rule that hides an interface would be passed by.
// It returns nil if that is nothing.
func (p *Policy) Least(packet *icmpext.Packet, arrival Arrival) *Rule {
	match := p.Match(packet, arrival)
	least := match
	for i := 0; match != nil && arrival.Interface == "" && &p.Rules[i] != match; i++ {
		if r := &p.Rules[i]; r.From.Contain(packet.Source) && r.inVRF(arrival.VRF) && r.provenBy(packet) {
			least = &Rule{Reveal: least.Reveal & r.Reveal, Fields: least.Fields & r.Fields, Hide: slices.Concat(least.Hide, r.Hide)}
		}
	}
	if least == nil || least.Silent() {
		return nil
	}
	return least
}

func (r *Rule) inVRF(name string) bool { return r.VRFs.Match(cmp.Or(name, DefaultVRF)) }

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

// Outer is a set of the headers that may be around an IP packet.
type Outer uint16

// The headers, in the order of outerWords.
const (
	InIPv4 Outer = 1 << iota
	InIPv6
	InGRE
)

var outerWords = []string{"ipv4", "ipv6", "gre"}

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
