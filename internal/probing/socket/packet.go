package socket

import (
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
