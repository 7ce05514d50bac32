package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

// answer is what a host sends, or nil.
func answer(in *Port, p *packet) *packet {
	node := in.Node
	if p.protocol != socket.UDP && !node.answers.take(node.AnswerLimit, p.at) {
		return nil
	}
	reply := &packet{from: p.to, protocol: p.protocol, at: p.at}
	switch p.protocol {
	case socket.ICMP:
		reply.data = slices.Clone(p.data)
		_, reply.data[0] = socket.EchoTypes(p.family())
		if in.Node.AnswersFrom.IsValid() {
			reply.from = in.Node.AnswersFrom
		}
	case socket.TCP:
		const resetAndACK, synAndACK = 0x14, 0x12
		flags := byte(resetAndACK)
		next := be.Uint32(p.data[4:]) + 1 + uint32(len(p.data)) - uint32(p.data[12]>>4)*4
		if be.Uint16(p.data[2:]) == node.Listens {
			flags, next = synAndACK, be.Uint32(p.data[4:])+1
		} else if node.Filtered {
			return nil
		}
		reply.data = be.AppendUint32(slices.Concat(p.data[2:4], p.data[:2], make([]byte, 4)), next)
		reply.data = append(reply.data, 5<<4, flags, 0, 0, 0, 0, 0, 0)
	default:
		return refuse(in, nil, p, icmpext.PortUnreachable)
	}
	return reply
}

// bucket is how much of a limit's burst has been spent.
type bucket struct {
	spent float64
	at    time.Time
}

func (b *bucket) take(l Limit, at time.Time) bool {
	if l.Burst == 0 {
		return true
	}
	if at.After(b.at) {
		b.spent, b.at = max(b.spent-at.Sub(b.at).Seconds()*l.PerSecond, 0), at
	}
	if b.spent+1 > float64(l.Burst)+1e-9 {
		return false
	}
	b.spent++
	return true
}

// headers holds the type and code of each error, in IPv4 and then in IPv6.
var headers = map[icmpext.Reason][4]uint8{
	icmpext.TimeExceeded: {11, 0, 3, 0}, icmpext.NetworkUnreachable: {3, 0, 1, 0}, icmpext.PortUnreachable: {3, 3, 1, 4}, icmpext.TooBig: {3, 4, 2, 0},
}

// refuse returns the error about a packet that came in by one port and would have
// left by another, or nil if the node sends none.
func refuse(in, out *Port, p *packet, reason icmpext.Reason) *packet {
	node, header := in.Node, headers[reason]
	if p.isReply || node.Silent || !node.errors.take(node.Limit, p.at) {
		return nil
	}
	m := icmpext.Message{Family: p.family(), Type: header[0], Code: header[1], Quote: p.bytes()}
	if p.to.Is6() {
		m.Type, m.Code = header[2], header[3]
	}
	if reason == icmpext.TooBig {
		m.MTU = uint32(out.MTU)
	}
	if node.ShortQuotes {
		m.Quote = m.Quote[:m.Family.HeaderLen()+8]
	} else if reason != icmpext.TooBig || p.to.Is4() {
		reveal(&m.Extensions, in, out, p)
	}
	data, err := m.Append(nil, icmpext.Options{Class7: true})
	if err != nil {
		panic(fmt.Sprintf("%s cannot write its error: %v", node.Name, err))
	}
	reply := &packet{from: in.Address(p.to.Is4()), protocol: socket.ICMP, data: data, at: p.at.Add(node.Slow)}
	switch {
	case reason == icmpext.PortUnreachable:
		reply.from = p.to
	case node.AnswersFrom.IsValid():
		reply.from = node.AnswersFrom
	case !reply.from.IsValid() || reply.from.IsLinkLocalUnicast():
		reply.from = node.Address(p.to.Is4())
	}
	return reply
}

func reveal(e *icmpext.Extensions, in, out *Port, p *packet) {
	node, ipv4 := in.Node, p.to.Is4()
	describe := func(port *Port) icmpext.Interface {
		return icmpext.Interface{Index: uint32(slices.Index(node.Ports, port) + 1), Name: icmpext.NameOf(port.Name), Address: port.Address(ipv4)}
	}
	// A bundle's members are numbered alike at both ends.
	describeMember := func(port, sender *Port) (i icmpext.Interface) {
		if node.Reveal.Members && len(sender.Members) > 0 {
			i.Name = icmpext.NameOf(fmt.Sprintf("%ss%d", port.Name, sender.member(p)))
		}
		return i
	}
	if node.Reveal.Node {
		e.Node.Name = icmpext.NameOf(node.Name)
	}
	if node.Reveal.NodeAddress {
		e.Node.Address = node.Address(false)
	}
	if node.Reveal.Incoming {
		e.Incoming, e.IncomingSub = describe(in), describeMember(in, in.Peer)
	}
	if out == nil {
		return
	}
	if node.Reveal.Outgoing {
		e.Outgoing, e.OutgoingSub = describe(out), describeMember(out, out)
	}
	if node.Reveal.NextHop {
		e.NextHop.Address = out.Peer.Address(ipv4)
	}
	if !node.Reveal.Paths {
		return
	}
	const page = 4
	via := node.ways(p.to)
	first := page * (node.pages % ((len(via) + page - 1) / page))
	node.pages++
	e.Multipath.Total = uint16(len(via))
	for i, port := range via[first:min(first+page, len(via))] {
		member := icmpext.Member{Sequence: uint16(first + i + 1), Interface: describe(port), NextHop: port.Peer.Address(ipv4), State: icmpext.StateReachable}
		member.Address = netip.Addr{}
		e.Multipath.Members = append(e.Multipath.Members, member)
	}
}
