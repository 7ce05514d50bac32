package probe

import (
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// Result is what came of one request. At most one of Reply and Error is set,
// and after silence neither is.
type Result struct {
	// Sequence counts from 1. Its low 8 bits are sent.
	Sequence int
	RTT      time.Duration
	Reply    *Reply
	Error    *ICMPError
}

// Reply is the proxy's answer. With a Code other than [icmpext.NoError], the
// other fields are zero.
type Reply struct {
	Code icmpext.ProbeCode
	// Active, IPv4 and IPv6 describe an interface of the proxy.
	Active, IPv4, IPv6 bool
	// State describes a neighbour.
	State icmpext.State
}

// ICMPError is an ICMP error that came in place of a reply.
type ICMPError struct {
	From       netip.Addr
	Type, Code uint8
	Reason     icmpext.Reason
	// MTU is set when Reason is [icmpext.TooBig].
	MTU uint32
}

// readReply returns the answer in b, or nil if b is not a reply. It ignores the
// fields that do not apply to the request.
func readReply(request *icmpext.ProbeRequest, b []byte) *Reply {
	var r icmpext.ProbeReply
	// The system has checked an ICMPv6 checksum, but on a raw socket no other.
	if r.Parse(request.Family, b) != nil || request.Family == icmpext.IPv4 && icmpext.Checksum(b) != 0 {
		return nil
	}
	if request.Local {
		return &Reply{Code: r.Code, Active: r.Active, IPv4: r.IPv4, IPv6: r.IPv6}
	}
	return &Reply{Code: r.Code, State: r.State}
}
