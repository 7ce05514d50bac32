package decode

import (
	"encoding/binary"
	"fmt"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/input/capture"
)

// Problem is one departure from a specification.
type Problem struct {
	Kind string `json:"kind"`
	// Offset counts from the ICMP header.
	Offset  int    `json:"offset"`
	Message string `json:"message"`
	// Rule is the document and its section.
	Rule    string `json:"rule"`
	Discard bool   `json:"discard"`
	// Unreadable is set where the problem costs the extension or an object.
	Unreadable bool `json:"-"`
}

const (
	envelope  = "RFC 4884 section "
	rfc5837   = "RFC 5837bis section "
	multipath = "ICMP multipath draft, "
	underlay  = "ICMP underlay draft section "
	probe     = "RFC 8335bis section "
	nodeID    = "ICMP node identification draft, object format"

	objectFormat = "the object's format"
)

var parserRules = map[string]string{
	"message-short": "RFC 792, RFC 4443 section 2.1", "quote-length": envelope + "4",
	"extension-short": envelope + "7", "extension-version": envelope + "7", "extension-checksum": envelope + "7",
	"object-length": envelope + "8", "bad-object": objectFormat, "name-length": rfc5837 + "4.3",
	"duplicate-role": rfc5837 + "4.5", "layout-2007": rfc5837 + "4.1", "duplicate-member": multipath + "usage",
	"underlay-type": underlay + "3.3.1", "underlay-class": underlay + "3.3.2", "underlay-unknown": underlay + "3.3.2",
	"underlay-nested": underlay + "3.3.4", "underlay-empty": underlay + "3.1", "underlay-twice": underlay + "3.3.5",
	"probe-no-object": probe + "4.1", "probe-neighbor-query": probe + "4.1",
}

var be = binary.BigEndian

func (r *Record) add(p Problem) {
	r.Problems, r.Discard = append(r.Problems, p), r.Discard || p.Discard
}

// note adds a problem that a receiver lives with, if it is there.
func (r *Record) note(there bool, kind string, offset int, rule, message string) {
	if there {
		r.add(Problem{Kind: kind, Offset: offset, Message: message, Rule: rule})
	}
}

// refuse adds a problem for which a receiver discards the message.
func (r *Record) refuse(kind string, offset int, rule, message string) {
	r.add(Problem{Kind: kind, Offset: offset, Message: message, Rule: rule, Discard: true})
}

func (r *Record) checkPacket(c *capture.Contents) {
	p, ends := &c.Packet, &c.Headers
	switch {
	case c.Bytes != nil && p.Length > len(c.Bytes):
		r.refuse("ip-length", len(p.Payload), "RFC 791, RFC 8200", "the packet is shorter than its IP header says")
	case r.Family == icmpext.IPv4 && icmpext.Checksum(p.Payload) != 0,
		r.Family == icmpext.IPv6 && ends.Final.IsValid() && icmpext.PseudoChecksum(ends.Origin, ends.Final, p.Protocol, p.Payload) != 0:
		r.refuse("icmp-checksum", 2, "RFC 792, RFC 4443 section 2.3", "the ICMP checksum is wrong")
	}
	if r.Extensions != nil {
		r.note(len(p.Payload)+r.Family.HeaderLen() > r.Family.MaxError(), "too-long", 0, envelope+"4", "an extended error is over 576 (IPv4) or 1280 (IPv6) bytes")
	}
}

// checkEnvelope reports whether the length field gives the extension's place.
func (r *Record) checkEnvelope(m *icmpext.Message, b []byte) bool {
	at, stated := 5, int(b[5])*4
	if r.Family == icmpext.IPv6 {
		at, stated = 4, int(b[4])*8
	}
	start := 8 + len(m.Quote)
	r.note(len(b) >= start+2 && be.Uint16(b[start:])&0x0FFF != 0, "reserved", start, envelope+"7", "the extension header's reserved bits are not zero")
	if stated != len(m.Quote) {
		r.note(true, "length-field", at, envelope+"4", fmt.Sprintf("the length field is %d, and the extension is at byte 128 of the quote", b[at]))
	}
	return stated == len(m.Quote)
}
