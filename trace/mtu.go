package trace

import (
	"fmt"

	"github.com/whichhop/whichhop/icmpext"
)

// maxShrinks bounds the probes that a router can draw by lowering its MTU a
// byte at a time.
const maxShrinks = 64

// mtuSearch follows the size of probes under [Options.DiscoverMTU]. The zero
// value does nothing.
type mtuSearch struct {
	probes  resizable
	shrinks int
	size    int         // of the latest probe
	drops   map[int]Hop // MTU and TooBig, by TTL
}

func newMTUSearch(n network, o Options) mtuSearch {
	if probes, ok := n.(resizable); ok && o.DiscoverMTU {
		return mtuSearch{probes: probes, drops: map[int]Hop{}}
	}
	return mtuSearch{}
}

// sent notes the size of a probe. The first may have shrunk to fit the local link.
func (m *mtuSearch) sent(ttl int) {
	if m.probes == nil {
		return
	}
	if m.size == 0 {
		m.drops[ttl] = Hop{MTU: m.probes.size()}
	}
	m.size = m.probes.size()
}

// shrinkFor reports whether a reply asks for a smaller probe, and can have one.
func (m *mtuSearch) shrinkFor(ttl int, r Responder) bool {
	if m.probes == nil || r.Reason() != icmpext.TooBig || m.shrinks == maxShrinks ||
		r.ICMP.MTU >= uint32(m.size) || !m.probes.shrink(int(r.ICMP.MTU)) {
		return false
	}
	m.shrinks++
	m.drops[ttl] = Hop{MTU: m.probes.size(), TooBig: &r}
	return true
}

func (m *mtuSearch) describe(hop *Hop) {
	drop := m.drops[hop.TTL]
	hop.MTU, hop.TooBig = drop.MTU, drop.TooBig
}

// localMTUError is a probe that may not be fragmented and cannot leave this host.
type localMTUError struct {
	size, mtu int
	cause     error
}

func (e localMTUError) Error() string {
	return fmt.Sprintf("a probe of %d bytes does not fit the local link, whose MTU is %d", e.size, e.mtu)
}

func (e localMTUError) Unwrap() error { return e.cause }

// stopAtLocalLink gives the result of a trace that could send nothing.
func (t *tracer) stopAtLocalLink(e localMTUError) Result {
	hop := Hop{TTL: t.next, Responders: []Responder{}, MTU: e.mtu}
	t.result.Hops, t.result.Findings = []Hop{hop}, []Finding{{MTU, hop.TTL, "stops at this host: " + e.Error()}}
	if t.o.OnHop != nil {
		t.o.OnHop(hop)
	}
	return t.result
}

// tooBig says what a "too big" error reports.
func (r Responder) tooBig() string {
	if r.ICMP.MTU == 0 { // a router older than RFC 1191
		return "reports that the probe is too big, and gives no MTU"
	}
	return fmt.Sprintf("reports an MTU of %d", r.ICMP.MTU)
}

// narrowLinks names the routers at which probes had to shrink.
func narrowLinks(hops []Hop) (found []Finding) {
	for i, hop := range hops {
		if hop.TooBig == nil {
			continue
		}
		r := hop.TooBig.describedBy(hops[:i])
		who := r.label()
		if node := r.UnderlayNode(); node != (icmpext.Node{}) {
			who += ", for underlay node " + nodeLabel(node) + ","
		}
		found = append(found, Finding{MTU, hop.TTL, fmt.Sprintf("narrows before hop %d: %s %s%s", hop.TTL, who, r.tooBig(), r.way())})
	}
	return found
}
