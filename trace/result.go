package trace

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
)

const schemaVersion = 1

// Result is one trace. Its JSON form is the output of "whichhop trace".
type Result struct {
	// Schema is the version of the JSON form.
	Schema   int      `json:"schema"`
	Target   Target   `json:"target"`
	Protocol Protocol `json:"protocol"`
	// Started and Source say when and from where the trace was made.
	Started time.Time `json:"started,omitzero"`
	Source  Source    `json:"source,omitzero"`
	// Reached is set when the target itself gave a final answer.
	Reached bool `json:"reached"`
	// ProbesSent includes repeated probes, and those past the last hop.
	ProbesSent int `json:"probes_sent"`
	// Discarded counts replies that a specification says to drop.
	Discarded int   `json:"discarded,omitzero"`
	Hops      []Hop `json:"hops"`
	// Graph comes with [Options.Multipath].
	Graph    *Graph    `json:"graph,omitzero"`
	Findings []Finding `json:"findings,omitempty"`
}

func newResult(now time.Time, ledger *probing.Ledger, o Options) Result {
	return Result{
		Schema: schemaVersion, Target: Target{Address: ledger.Target}, Protocol: o.Protocol, Hops: []Hop{},
		Started: now.UTC().Truncate(time.Millisecond), Source: Source{Name: ledger.HostName(), Address: ledger.Source},
	}
}

// Distance returns the least TTL at which the target answered, or 0 if it did not.
func (r Result) Distance() int {
	for _, hop := range r.Hops {
		if hop.arrivals(r.Target.Address) > 0 {
			return hop.TTL
		}
	}
	return 0
}

// Source is the host that a trace was made from.
type Source struct {
	Name    string     `json:"name,omitzero"`
	Address netip.Addr `json:"address,omitzero"`
}

// Target is where a trace goes.
type Target struct {
	// Name is for the caller to fill in: [Run] looks up no names.
	Name    string     `json:"name,omitzero"`
	Address netip.Addr `json:"address"`
}

// Hop is what the probes of one TTL found. A silent hop has no responders.
type Hop struct {
	TTL int `json:"ttl"`
	// Sent does not count a probe again when it had to be repeated.
	Sent       int         `json:"sent"`
	Responders []Responder `json:"responders"`
	// MTU comes with [Options.DiscoverMTU], at each hop that only a smaller probe
	// reaches: it is the size of that probe. With [Options.DontFragment], a hop that
	// was sent nothing has the MTU of the local link that the probe did not fit.
	MTU int `json:"mtu,omitzero"`
	// TooBig is the error that gave MTU. It is nil for this host's own link, and
	// for a link that drops larger packets without a word.
	TooBig *Responder `json:"too_big,omitzero"`
}

// Responder gathers the replies of one hop that agree in address, ICMP type
// and code, node, interfaces and underlay node.
type Responder struct {
	Address netip.Addr `json:"address"`
	// Name is for the caller to fill in from DNS: [Run] looks up no names.
	Name string `json:"name,omitzero"`
	// AS and Place are for the caller to fill in too.
	AS    AS    `json:"as,omitzero"`
	Place Place `json:"place,omitzero"`
	// RTTMillis holds the round trip of each reply, in milliseconds.
	RTTMillis []float64 `json:"rtt_ms"`
	// ICMP is nil when the target answered in TCP or UDP.
	ICMP       *ICMPHeader        `json:"icmp,omitzero"`
	Extensions icmpext.Extensions `json:"extensions,omitzero"`
	// Unreadable says why all or part of an extension could not be read.
	Unreadable string `json:"unreadable,omitzero"`
	// Rewritten needs CAP_NET_RAW.
	Rewritten Rewrite `json:"rewritten,omitzero"`
}

// Rewrite is how the probe that an error quotes differs from the one sent.
type Rewrite struct {
	// Source and Destination are as quoted, and zero where they are as sent. For
	// ICMP the source port is the Echo identifier, and the destination port is 0.
	Source      netip.AddrPort `json:"source,omitzero"`
	Destination netip.AddrPort `json:"destination,omitzero"`
	// Checksum is set when that of UDP, TCP or ICMP differs.
	Checksum bool       `json:"checksum,omitzero"`
	DSCP     DSCPChange `json:"dscp,omitzero"`
}

// DSCPChange is a DSCP as it was sent, and the other one that was quoted.
type DSCPChange struct {
	Sent   uint8 `json:"sent"`
	Quoted uint8 `json:"quoted"`
}

// AS is the autonomous system that announces an address.
type AS struct {
	Number uint32 `json:"number"`
	Name   string `json:"name,omitzero"`
}

// String returns the number as in "AS64496", or "" for the zero AS.
func (a AS) String() string {
	if a.Number == 0 {
		return ""
	}
	return fmt.Sprint("AS", a.Number)
}

// Place is where a database puts an address.
type Place struct {
	City string `json:"city,omitzero"`
	// Country is a two-letter code of ISO 3166.
	Country string `json:"country,omitzero"`
}

// String returns what is known, as in "Oslo, NO".
func (p Place) String() string {
	if p.City == "" || p.Country == "" {
		return p.City + p.Country
	}
	return p.City + ", " + p.Country
}

// ICMPHeader is the kind of an ICMP reply, in the family of its sender.
type ICMPHeader struct {
	Type uint8 `json:"type"`
	Code uint8 `json:"code"`
	// MTU belongs to a "too big" error.
	MTU uint32 `json:"mtu,omitzero"`
}

// Reason returns the meaning of the reply: [icmpext.NotAnError] for an Echo
// Reply, or an answer in TCP or UDP.
func (r Responder) Reason() icmpext.Reason { return r.reason() }

// reason saves the copy.
func (r *Responder) reason() icmpext.Reason {
	if r.ICMP == nil {
		return icmpext.NotAnError
	}
	return icmpext.FamilyOf(r.Address).Reason(r.ICMP.Type, r.ICMP.Code)
}

// Describe returns the reply's [Responder.Reason] in words, with what its code
// adds, as in "unreachable: headers too long".
func (r Responder) Describe() string {
	if r.ICMP == nil {
		return icmpext.NotAnError.String()
	}
	return icmpext.FamilyOf(r.Address).Describe(r.ICMP.Type, r.ICMP.Code)
}

// Arrived reports whether the reply shows that a probe arrived at target: an
// answer from any of its addresses, or its Port Unreachable. Time Exceeded from
// the target's address does not, as a NAT can send that; nor does Port Unreachable
// from another address, which is how firewalls reject.
func (r Responder) Arrived(target netip.Addr) bool { return r.arrived(target) }

func (r *Responder) arrived(target netip.Addr) bool {
	return probing.ShowsArrival(r.reason(), r.Address, &r.Extensions, target)
}
