package responder

import "net/netip"

// Kind is why a packet was handed over. It starts the names of its counters.
type Kind string

// The kinds that may get a reply. An Error is the kernel's, and
// has been dropped for the daemon to send in its place.
const (
	Expired  Kind = "expired"
	Error    Kind = "error"
	Probe    Kind = "probe"
	Underlay Kind = "underlay"
)

// Decapsulated is the kind of a reply to the packet inside a tunnel's expired one.
const Decapsulated Kind = "decapsulated"

// The kinds for [Responder.Note]: copies of a packet that goes on its way, made
// ahead of the firewall, just before routing, and after it.
const (
	Entered  Kind = "entered"
	Arrived  Kind = "arrived"
	Departed Kind = "departed"
)

// IsNote reports whether the kind is one for [Responder.Note].
func (k Kind) IsNote() bool { return k == Entered || k == Arrived || k == Departed }

// Taken is a packet that the kernel has handed over.
type Taken struct {
	Kind  Kind
	Bytes []byte
	// Arrival is the link that the packet was seen coming in by, and Departure
	// the one that it was routed to. Each is zero where there is none yet.
	Arrival, Departure uint32
	// Mark is the packet's own mark. It is zero where the rules could not pass it on.
	Mark uint32
	// HopHash is the kernel's hash of the next hop, where HasHopHash is set.
	HopHash    uint32
	HasHopHash bool
	// InBridge is set where br_netfilter has run the prerouting hook, with a
	// bridge in place of any link that lies on it.
	InBridge bool
	// Wrapped is set where SRv6 has put an [Expired] packet inside another.
	Wrapped bool
	// ForIPsec is set where an [Error] was about to be encrypted.
	ForIPsec bool
}

// Reply is an ICMP message to send. Without a source, the kernel picks one.
type Reply struct {
	Message             []byte
	Source, Destination netip.Addr
	// Link is the interface to send by, or the VRF to route in, or else zero.
	Link uint32
	// Mark is the packet mark to route by.
	Mark uint32
	// TOS is the type of service, or traffic class, of an [Error] or of the reply to an [Expired] packet.
	TOS uint8
	// TTL is zero where the route's will do.
	TTL uint8
	// Extended is set where a rule let the message have objects, and for PROBE.
	Extended bool
	// Decapsulated is set for a reply of that kind, whatever kind its packet was taken as.
	Decapsulated bool
	// Final is set where the kernel has no use for the underlay's error, and
	// might send a second reply if it got it.
	Final bool
}

// Refusal is the reason why a packet gets no reply of ours. It names a counter.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Refusals returns every reason.
func Refusals() []Refusal {
	return []Refusal{
		errUnanswerable, errUnreadable,
		errDamaged, errSource, errDestination, errInterface, errLocalBit, errQuery,
		errBadError, errNotBelieved, errOverlaySide, errNoTunnel, errWhichTenant, errShortQuote, errInner, errKernelRelays, errNoRule,
	}
}
