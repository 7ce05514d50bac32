// Package decode finds the ICMP errors and PROBE messages in frames, and says
// where each departs from the specifications.
package decode

import (
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/input/capture"
)

// Record is one message. Its JSON form is the output of "whichhop decode".
type Record struct {
	Schema      int                 `json:"schema"`
	Frame       int                 `json:"frame"`
	Time        time.Time           `json:"time,omitzero"`
	Source      netip.Addr          `json:"source,omitzero"`
	Destination netip.Addr          `json:"destination,omitzero"`
	Through     []capture.Wrapper   `json:"through,omitempty"`
	ICMP        Header              `json:"icmp"`
	Quoted      Quoted              `json:"quoted,omitzero"`
	Extensions  *icmpext.Extensions `json:"extensions,omitzero"`
	Probe       *Probe              `json:"probe,omitzero"`
	// Truncated is set when the capture holds only the start of the message.
	Truncated bool      `json:"truncated,omitzero"`
	Discard   bool      `json:"discard"`
	Problems  []Problem `json:"problems"`

	Family icmpext.Family `json:"-"`
}

// Header is the start of an ICMP message.
type Header struct {
	Type    uint8  `json:"type"`
	Code    uint8  `json:"code"`
	MTU     uint32 `json:"mtu,omitzero"`
	Pointer uint32 `json:"pointer,omitzero"`
}

// Quoted is the packet that an error is about.
type Quoted struct {
	Source      netip.Addr `json:"source"`
	Destination netip.Addr `json:"destination"`
	Protocol    uint8      `json:"protocol"`
}

// Probe is a PROBE request or reply.
type Probe struct {
	ID       uint16 `json:"id"`
	Sequence uint8  `json:"sequence"`
	// Local is not in a reply, and is known there only from its request.
	Local   *bool   `json:"local,omitzero"`
	Name    string  `json:"name,omitzero"`
	Index   *uint32 `json:"index,omitzero"`
	Address string  `json:"address,omitzero"`
	*Status
}

// Status is the answer in a PROBE reply.
type Status struct {
	Active bool          `json:"active"`
	IPv4   bool          `json:"ipv4"`
	IPv6   bool          `json:"ipv6"`
	State  icmpext.State `json:"state,omitzero"`
}

func (p *Probe) identify(id *icmpext.Identification) {
	switch {
	case id.Query == icmpext.ByName:
		p.Name = string(id.Name)
	case id.Query == icmpext.ByIndex:
		p.Index = new(id.Index)
	case id.IP().IsValid():
		p.Address = id.IP().String()
	default:
		p.Address = net.HardwareAddr(id.Address).String()
	}
}

// Decoder decodes the frames of one capture, in order.
type Decoder struct {
	Options icmpext.Options

	contents capture.Contents
	record   Record
	message  icmpext.Message
	requests map[exchange]request
}

// Decode returns a frame's record, which is valid until the next call, or nil
// if the frame holds neither an ICMP error nor a PROBE message. An error says
// why the frame is not understood.
func (d *Decoder) Decode(f *capture.Frame) (*Record, error) {
	c, p := &d.contents, &d.contents.Packet
	var family icmpext.Family
	if f.Link == capture.BareICMP {
		*c, family = capture.Contents{Packet: icmpext.Packet{Payload: f.Data}}, familyOfBare(f.Data)
	} else if err := c.Open(f); err != nil {
		return nil, err
	} else if family = icmpext.FamilyOf(p.Source); c.Bytes == nil || p.Protocol != family.ICMP() || p.LaterFragment {
		return nil, nil
	}
	if len(p.Payload) < 2 {
		return nil, encap.ErrShort
	}
	r := &d.record
	*r = Record{
		Schema: 1, Frame: f.Number, Time: f.Time, Source: p.Source, Destination: p.Destination, Through: c.Through, Family: family,
		Truncated: c.Headers.MoreFragments || c.MayBeCut && p.Length > len(c.Bytes), Problems: r.Problems[:0],
	}
	if r.Problems == nil {
		r.Problems = []Problem{}
	}
	switch r.ICMP = (Header{Type: p.Payload[0], Code: p.Payload[1]}); {
	case r.ICMP.Type == r.Family.ProbeRequestType():
		d.probeRequest()
	case r.ICMP.Type == r.Family.ProbeReplyType():
		d.probeReply()
	case r.Family.Reason(r.ICMP.Type, r.ICMP.Code) != icmpext.NotAnError:
		d.icmpError(p.Payload)
	default:
		return nil, nil
	}
	if r.Truncated { // what is missing is not the sender's fault
		r.Problems, r.Discard = r.Problems[:0], false
	} else {
		r.checkPacket(c)
	}
	return r, nil
}

// familyOfBare tells the family from the type, or for type 3 from the quote.
func familyOfBare(b []byte) icmpext.Family {
	if b[0] == 1 || b[0] == 2 || b[0] == 4 || b[0] >= 128 || b[0] == 3 && len(b) > 8 && b[8]>>4 == 6 {
		return icmpext.IPv6
	}
	return icmpext.IPv4
}

func (d *Decoder) icmpError(b []byte) {
	r, m, lenient := &d.record, &d.message, d.Options
	lenient.Lenient = true
	err := m.Parse(r.Family, b, lenient)
	if len(b) > 8+len(m.Quote) && !r.checkEnvelope(m, b) && !d.Options.Lenient {
		err = m.Parse(r.Family, b, d.Options)
	}
	r.addParsed(err)
	r.ICMP.MTU, r.ICMP.Pointer = m.MTU, m.Pointer
	if q, ok := icmpext.ParsePacket(m.Quote); ok {
		r.Quoted = Quoted{q.Source, q.Destination, q.Protocol}
	}
	if !m.Extensions.IsZero() {
		r.Extensions = &m.Extensions
	}
	if start := 8 + len(m.Quote); start+4 < len(b) && (err == nil || r.Extensions != nil) {
		r.checkObjects(b, start+4, &d.Options, false)
		r.checkMembers(&m.Extensions.Multipath, start+4)
	}
}

func (r *Record) addParsed(err error) {
	if p, ok := errors.AsType[*icmpext.Problem](err); ok {
		r.add(Problem{Kind: p.Kind, Offset: p.Offset, Message: p.Message, Rule: parserRules[p.Kind], Discard: errors.Is(err, icmpext.ErrDiscard), Unreadable: true})
	}
}
