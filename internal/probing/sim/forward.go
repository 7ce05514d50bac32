package sim

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

var be = binary.BigEndian

// packet is on its way. Its data starts at the transport header.
type packet struct {
	from, to     netip.Addr
	protocol     socket.Protocol
	ttl          int
	class        uint8
	dontFragment bool
	// isReply is set for what comes back, which draws no error of its own.
	isReply bool
	data    []byte
	at      time.Time
}

func (p *packet) family() icmpext.Family { return icmpext.FamilyOf(p.to) }

func (p *packet) size() int { return p.family().HeaderLen() + len(p.data) }

// hash covers the addresses and the ports, or for ICMP its type and checksum.
func (p *packet) hash(seed uint64) uint64 {
	from, to := p.from.As16(), p.to.As16()
	for _, word := range []uint64{be.Uint64(from[8:]), be.Uint64(to[8:]), uint64(be.Uint32(p.data))} {
		seed = (seed ^ word) * 0x9E3779B97F4A7C15
		seed ^= seed >> 29
		seed *= 0xBF58476D1CE4E5B9
		seed ^= seed >> 32
	}
	return seed
}

// bytes returns the packet with its IP header.
func (p *packet) bytes() []byte {
	number := p.protocol.Number(p.family())
	if p.to.Is6() {
		header := be.AppendUint16(be.AppendUint32(nil, 6<<28|uint32(p.class)<<20), uint16(len(p.data)))
		return slices.Concat(header, []byte{number, byte(p.ttl)}, p.from.AsSlice(), p.to.AsSlice(), p.data)
	}
	header := be.AppendUint16([]byte{0x45, p.class}, uint16(p.size()))
	return slices.Concat(header, []byte{0, 0, 0, 0, byte(p.ttl), number, 0, 0}, p.from.AsSlice(), p.to.AsSlice(), p.data)
}

// ways returns the ports of the longest route to an address.
func (node *Node) ways(to netip.Addr) (via []*Port) {
	bits := -1
	for _, r := range node.Routes {
		if r.Prefix.Bits() > bits && r.Prefix.Contains(to) {
			bits, via = r.Prefix.Bits(), r.Via
		}
	}
	return via
}

func (n *Network) choose(node *Node, p *packet) *Port {
	via := node.ways(p.to)
	switch {
	case len(via) == 0:
		return nil
	case node.PerPacket:
		return via[n.random.IntN(len(via))]
	}
	return via[p.hash(node.Seed)%uint64(len(via))]
}

// member returns which of a bundle's members a packet takes.
func (p *Port) member(of *packet) int { return int(of.hash(^p.Node.Seed) % uint64(len(p.Members))) }

func (n *Network) drops(share float64) bool { return share > 0 && n.random.Float64() < share }

func (n *Network) survives(p *packet, f Fault) bool {
	p.at = p.at.Add(f.Delay)
	return (f.DropOver == 0 || p.size() <= f.DropOver) && !n.drops(f.Loss)
}

// carry takes a packet from a node to its end. It returns the port at which it
// arrived or was refused, with any error that it drew. The port is nil if it vanished.
func (n *Network) carry(from *Node, p *packet) (end *Port, refusal *packet) {
	for out := n.choose(from, p); out != nil; p.ttl-- {
		if !n.survives(p, out.Fault) || len(out.Members) > 0 && !n.survives(p, out.Members[out.member(p)]) || out.Peer.Node.Dead {
			out.Dropped++
			break
		}
		in := out.Peer
		node := in.Node
		if node.Owns(p.to) {
			return in, nil
		}
		switch out = n.choose(node, p); {
		case !node.Router:
			return nil, nil
		case out == nil:
			return in, refuse(in, nil, p, icmpext.NetworkUnreachable)
		case p.ttl == 1:
			return in, refuse(in, out, p, icmpext.TimeExceeded)
		case p.size() > out.MTU && (p.dontFragment || p.to.Is6()):
			return in, refuse(in, out, p, icmpext.TooBig)
		case n.drops(node.ForwardingLoss):
			return nil, nil
		case out == in:
			node.Looped++
		}
	}
	return nil, nil
}

// exchange sends a probe from the first node, and returns what comes back, or nil.
func (n *Network) exchange(p *packet) *packet {
	end, reply := n.carry(n.Nodes[0], p)
	if end != nil && end.Node.Owns(p.to) {
		end.Node.Received++
		reply = answer(end, p)
	}
	if reply == nil {
		return nil
	}
	reply.to, reply.ttl, reply.isReply = p.from, 64, true
	if home, _ := n.carry(end.Node, reply); home == nil || home.Node != n.Nodes[0] {
		return nil
	}
	return reply
}
