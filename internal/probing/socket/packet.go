package socket

import (
	"math"
	"time"

	"golang.org/x/net/bpf"

	"github.com/whichhop/whichhop/icmpext"
)

// What Linux's layer and the portable one have in common.

const (
	// largeBuffer holds the replies that come while the caller is busy.
	largeBuffer = 8 << 20
	// readLimit bounds how long other programs' traffic on a raw socket can keep
	// the caller from sending.
	readLimit = 16384

	icmpHeaderLen = 8
	udpHeaderLen  = 8
	tcpFlagsAt    = 13
	synOrReset    = 0x06
)

// The verdicts of a packet filter.
var (
	pass = bpf.RetConstant{Val: math.MaxUint16}
	drop = bpf.RetConstant{}
)

// sizeOf includes the IP header.
func (c *Config) sizeOf(p *Outgoing) int {
	size := icmpext.FamilyOf(p.To.Addr()).HeaderLen() + len(p.Data)
	if c.Protocol == UDP {
		size += udpHeaderLen
	}
	return size
}

// replyType is that of the message which answers an ICMP probe.
func (c *Config) replyType(f icmpext.Family) uint8 {
	if c.ExtendedEcho {
		return f.ProbeReplyType()
	}
	_, reply := EchoTypes(f)
	return reply
}

// arrival is when a packet came that was read now. The kernel's stamp is wall-clock
// time. Only the time spent in the queue is taken from it, so that round trips stay
// on the monotonic clock.
func arrival(now, stamp time.Time) time.Time { return now.Add(-max(now.Sub(stamp), 0)) }
