package locate

import (
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

// Result is one run. Its JSON form is the output of "whichhop locate". Its sentences
// and labels hold names from the network: escape them before printing.
type Result struct {
	// Schema is the version of the JSON form.
	Schema  int            `json:"schema"`
	Targets []trace.Target `json:"targets"`
	// Silent holds the targets that answered nothing, and are left out of the verdict.
	Silent   []netip.Addr   `json:"silent_targets,omitempty"`
	Protocol trace.Protocol `json:"protocol"`
	Port     uint16         `json:"port,omitzero"`
	// Started and Source say when and from where the run was made.
	Started    time.Time    `json:"started,omitzero"`
	Source     trace.Source `json:"source,omitzero"`
	Seconds    float64      `json:"duration_s"`
	ProbesSent int          `json:"probes_sent"`
	// Flows counts those whose paths are known.
	Flows int `json:"flows"`
	// LeastLossPercent is what a sound link loses less than: [Options.LossPercent], or 50 at most.
	LeastLossPercent float64 `json:"least_loss_percent"`
	// Conclusive is set if the search came to its end. With no faults, that rules them out.
	// Without it, any faults are still certain, but there may be others.
	Conclusive bool `json:"conclusive"`
	// Faults is never nil. Those with links come first.
	Faults []Fault `json:"faults"`
	// Summary says what is ruled out, or why the run could not tell.
	Summary string `json:"summary"`
	// Notes say how the probes were chosen, and what they could not show.
	Notes []string `json:"notes,omitempty"`
	Links []Link   `json:"links"`
}

// Clear reports whether faults were ruled out.
func (r Result) Clear() bool { return r.Conclusive && len(r.Faults) == 0 }

// Kind is what a fault does to packets. Later releases may add kinds.
type Kind string

// The kinds of fault.
const (
	Loss      Kind = "loss"
	BlackHole Kind = "black-hole"
	// MTU drops large packets, and sends no error about it.
	MTU Kind = "mtu"
	// Delay is a link that is slower than the paths that avoid it.
	Delay Kind = "delay"
)

// Direction is the way in which packets suffer.
type Direction string

// The directions.
const (
	Forward Direction = "forward"
	// Return is the way back, whose links this end cannot see.
	Return  Direction = "return"
	Unknown Direction = "unknown"
)

// Fault is one thing that is wrong.
type Fault struct {
	Kind      Kind      `json:"kind"`
	Direction Direction `json:"direction"`
	// LossPercent belongs to Loss and BlackHole, with its 95% interval and its counts.
	LossPercent  float64    `json:"loss_percent,omitzero"`
	LossInterval [2]float64 `json:"loss_interval,omitzero"`
	Sent         int        `json:"sent,omitzero"`
	Lost         int        `json:"lost,omitzero"`
	// MTU is the largest IP packet that passes.
	MTU int `json:"mtu,omitzero"`
	// DelayMillis is what the fault adds to a round trip.
	DelayMillis float64 `json:"delay_ms,omitzero"`
	Message     string  `json:"message"`
	// SourcePorts are those of a few flows to Target that show the fault.
	SourcePorts []uint16   `json:"source_ports,omitempty"`
	Target      netip.Addr `json:"target,omitzero"`
	// Links has several where no flow tells them apart, or a whole router or bundle is
	// at fault. It has none for a fault that may be anywhere on the way back.
	Links []Link `json:"links,omitempty"`
}

// Link is a cable, or one member of a bundle, in the direction of the targets.
type Link struct {
	// Label is how sentences name it.
	Label       string            `json:"label"`
	From        Node              `json:"from"`
	Outgoing    icmpext.Interface `json:"outgoing,omitzero"`
	OutgoingSub icmpext.Interface `json:"outgoing_sub,omitzero"`
	NextHop     netip.Addr        `json:"next_hop,omitzero"`
	// To is zero if the far end never answered. From then has only an ID and a TTL on the links after it.
	To          Node              `json:"to,omitzero"`
	Incoming    icmpext.Interface `json:"incoming,omitzero"`
	IncomingSub icmpext.Interface `json:"incoming_sub,omitzero"`
	// Sent and Lost count the probes of every flow that crosses the link, wherever
	// they were lost. Only State says whether the link is to blame.
	Sent  int   `json:"sent"`
	Lost  int   `json:"lost"`
	State State `json:"state"`
}

// State is the verdict on a link.
type State string

// The states.
const (
	// Sound is shown to lose less than [Result.LeastLossPercent].
	Sound State = "sound"
	// Faulty is named by a fault.
	Faulty State = "faulty"
	// Undecided is neither, as behind a fault or when time runs out.
	Undecided State = "undecided"
)

// Node is one end of a link: this host, a router or a target.
type Node struct {
	// ID is the same for all the links of one router, within a result.
	ID string `json:"id"`
	// TTL is its least distance, and 0 for this host.
	TTL int `json:"ttl"`
	// Name is what it calls itself.
	Name string `json:"name,omitzero"`
	// Address is the one that it answered from, for flows on the link.
	Address netip.Addr `json:"address,omitzero"`
	// Hostname is for the caller to fill in from DNS: [Run] looks up no names.
	Hostname string `json:"hostname,omitzero"`
	// Underlay is set for a router beneath a tunnel.
	Underlay bool `json:"underlay,omitzero"`
}
