package probing

import (
	"errors"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
	"github.com/whichhop/whichhop/internal/token"
)

// receive enters a packet in a ledger, if it is a reply to one of our probes.
func (p *Prober) receive(in *socket.Incoming) {
	switch in.Kind {
	case socket.Answer:
		p.receiveAnswer(in)
	case socket.WholeError:
		p.receiveWholeError(in)
	case socket.QueuedError:
		p.receiveQueuedError(in)
	}
}

// endsProbe reports whether an ICMP message tells where a probe ended. A redirect
// does not, and a reassembly timeout is not a hop.
func endsProbe(reason icmpext.Reason) bool {
	return reason != icmpext.NotAnError && reason != icmpext.ReassemblyTimeout
}

// tagOf reads a probe as it was written to the socket. No flow has the zero tag.
func (p *Prober) tagOf(probe []byte) (t tag) {
	at := 0
	switch {
	case p.Protocol == socket.ICMP:
		at = headerLen
	case p.Protocol == socket.TCP:
		at = 4
	case p.TokenKey != nil:
		at = token.Size
	}
	copy(t[:], probe[min(len(probe), at):])
	return t
}

func (p *Prober) receiveAnswer(in *socket.Incoming) {
	b, from, port := in.Data, in.From.Addr(), in.Local.Port()
	reply := Reply{From: from, Extensions: &noExtensions}
	switch p.Protocol {
	case socket.TCP:
		if len(b) < 20 || be.Uint16(b) != p.Port {
			return
		}
		if f := p.flows[flowKey{from.WithZone(""), be.Uint16(b[2:])}]; f != nil {
			if probe := f.acknowledged(b); probe != nil {
				reply.Accepted = b[13]&tcpSYN != 0
				f.ledger.answer(f, probe, new(reply), in.At)
			}
		}
		return
	case socket.ICMP:
		if _, echoReply := socket.EchoTypes(icmpext.FamilyOf(from)); len(b) < headerLen || b[0] != echoReply {
			return
		}
		port, reply.ICMP, reply.Type, reply.Code = be.Uint16(b[4:]), true, b[0], b[1]
	}
	// A host may answer from another of its addresses. Only the nonce can vouch for that.
	if f := p.byTag[p.tagOf(b)]; f != nil {
		if probe, ours, certain := f.identify(b); certain {
			if ours {
				f.ledger.answer(f, probe, new(reply), in.At)
			}
			return
		}
	}
	if f := p.flows[flowKey{from.WithZone(""), port}]; f != nil {
		// A UDP service's answer is anonymous unless it echoes.
		if probe, ours, certain := f.identify(b); ours || p.Protocol == socket.UDP && !certain {
			f.ledger.answer(f, probe, new(reply), in.At)
		}
	}
}

func (p *Prober) receiveQueuedError(in *socket.Incoming) {
	b, q, port := in.Data, &in.Queued, in.Local.Port()
	family := icmpext.FamilyOf(q.To.Addr())
	request, _ := socket.EchoTypes(family)
	stripped := family.HeaderLen()
	switch {
	case !endsProbe(family.Reason(q.Type, q.Code)):
		return
	case p.Protocol == socket.UDP && q.To.Port() == p.Port:
		stripped += headerLen
	case p.Protocol == socket.ICMP && len(b) >= headerLen && b[0] == request:
		port = be.Uint16(b[4:])
	case p.Protocol == socket.TCP && len(b) >= headerLen && be.Uint16(b[2:]) == p.Port:
		port = be.Uint16(b)
	default:
		return
	}
	f := p.flows[flowKey{q.To.Addr().WithZone(""), port}]
	if f == nil {
		return
	}
	probe, ours, _ := f.identify(b)
	if !ours {
		return
	}
	m := &p.message
	err := m.ParseTail(family, q.Type, q.Code, b, stripped, q.Offset, p.Wire)
	// The queue does not say whether it has also stripped a Fragment header.
	if family == icmpext.IPv6 && !p.DontFragment && probe != nil && probe.Size > family.MaxError() &&
		m.Extensions.IsZero() && !errors.Is(err, icmpext.ErrDiscard) {
		const fragmentHeaderLen = 8
		err = m.ParseTail(family, q.Type, q.Code, b, stripped+fragmentHeaderLen, q.Offset, p.Wire)
	}
	m.MTU = q.Info
	f.ledger.answer(f, probe, errorReply(in.From.Addr(), m, err), in.At)
}

func (p *Prober) receiveWholeError(in *socket.Incoming) {
	from, b := in.From.Addr(), in.Data
	family := icmpext.FamilyOf(from)
	if len(b) < headerLen+family.HeaderLen()+headerLen || !endsProbe(family.Reason(b[0], b[1])) {
		return
	}
	m := &p.message
	err := m.Parse(family, b, p.Wire)
	for _, quoted := range readings(m.Quote, family) {
		if quoted.Protocol != p.Protocol.Number(family) || quoted.LaterFragment || len(quoted.Payload) < headerLen {
			continue
		}
		q := p.readQuote(quoted, in.Local.Addr())
		// A NAT may have left another address or port in the quote, or the quote
		// may end before the tag.
		for _, f := range [...]*Flow{p.flows[flowKey{quoted.Destination, q.source.Port()}], p.byTag[p.tagOf(q.written)]} {
			if f == nil || f.family() != family {
				continue
			}
			if probe, rewritten, ours := f.compare(&q); ours {
				reply := errorReply(from, m, err)
				if reply != nil && rewritten != (Rewrite{}) {
					reply.Rewritten = new(rewritten)
				}
				f.ledger.answer(f, probe, reply, in.At)
				return
			}
		}
	}
}

// readings returns the ways to read a quote, or zero packets. Routers misquote
// lengths, so the total length is never believed, and an IPv4 header is first taken
// to have no options, as it was sent.
func readings(quote []byte, family icmpext.Family) (all [2]icmpext.Packet) {
	if len(quote) < family.HeaderLen() || icmpext.Family(quote[0]>>4) != family {
		return all
	}
	if family == icmpext.IPv6 {
		be.PutUint16(quote[4:], 0xFFFF)
	} else if be.PutUint16(quote[2:], 0xFFFF); quote[0] != 0x45 {
		all[1], _ = icmpext.ParsePacket(quote)
		quote[0] = 0x45
	}
	all[0], _ = icmpext.ParsePacket(quote)
	return all
}

// quote is a probe as an error quotes it.
type quote struct {
	// For ICMP the source port is the Echo identifier, and the destination port is 0.
	source, destination netip.AddrPort
	// local is the address that the error was sent to.
	local netip.Addr
	dscp  uint8
	// transport starts at the transport header, and written where the bytes written to the socket did.
	transport, written []byte
}

func (p *Prober) readQuote(packet icmpext.Packet, local netip.Addr) quote {
	b := packet.Payload
	q := quote{local: local.WithZone(""), dscp: packet.TrafficClass >> 2, transport: b, written: b}
	sourcePort, port := be.Uint16(b), be.Uint16(b[2:])
	switch p.Protocol {
	case socket.ICMP:
		sourcePort, port = be.Uint16(b[4:]), 0
	case socket.UDP:
		q.written = b[headerLen:]
	}
	q.source, q.destination = netip.AddrPortFrom(packet.Source, sourcePort), netip.AddrPortFrom(packet.Destination, port)
	return q
}
