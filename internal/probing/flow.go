package probing

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
	"github.com/whichhop/whichhop/internal/token"
)

const (
	headerLen    = 8 // of UDP and of ICMP, and the least that an error quotes
	tcpHeaderLen = 24
	nonceLen     = 6
	markLen      = nonceLen + 2 // with the probe's number, at the start of a UDP payload
	minPayload   = markLen + 2  // with the number's complement
	// defaultPayload is what traceroute sends.
	defaultPayload = 32

	tcpSYN = 0x02
	tcpRST = 0x04
	tcpACK = 0x10
)

var be = binary.BigEndian

// Flow is probes that routers cannot tell apart: they have the same addresses,
// protocol and ports. A probe's number is in the UDP payload, the Echo sequence
// number or the TCP sequence number: fields that no router hashes and no NAT rewrites.
type Flow struct {
	ledger        *Ledger
	index         int // among its ledger's
	local, target netip.AddrPort
	nonce         [nonceLen]byte
	lastNumber    uint16
	open          []*Probe // those without a reply, oldest first
	anonymity
}

// SourcePort returns the flow's source port, or its Echo identifier.
func (f *Flow) SourcePort() uint16 { return f.local.Port() }

func (f *Flow) family() icmpext.Family { return icmpext.FamilyOf(f.target.Addr()) }

// nextNumber never gives 0, which is what padding looks like.
func (f *Flow) nextNumber() uint16 {
	f.lastNumber = max(f.lastNumber+1, 1)
	return f.lastNumber
}

// overhead is the size of a probe's headers and token.
func (f *Flow) overhead() int {
	switch p := f.ledger.prober; {
	case p.Protocol == socket.TCP:
		return f.family().HeaderLen() + tcpHeaderLen
	case p.TokenKey != nil:
		return f.family().HeaderLen() + headerLen + token.Size
	}
	return f.family().HeaderLen() + headerLen
}

// Size returns the size, with the IP header, of a probe for which one was asked.
// Zero gives 32 bytes of data, or none in TCP. A size too small for the probe's
// number is raised.
func (f *Flow) Size(asked int) int {
	switch {
	case f.ledger.prober.Protocol == socket.TCP:
		return max(asked, f.overhead())
	case asked == 0:
		return f.overhead() + defaultPayload
	}
	return max(asked, f.overhead()+minPayload)
}

func (f *Flow) tcpSequence(number uint16) uint32 {
	return uint32(be.Uint16(f.nonce[:]))<<16 | uint32(number)
}

// appendProbe appends what to write to the socket: a UDP payload, or an ICMP or
// TCP message with its header.
func (f *Flow) appendProbe(b []byte, probe *Probe) []byte {
	p, start := f.ledger.prober, len(b)
	switch p.Protocol {
	case socket.ICMP:
		request, _ := socket.EchoTypes(f.family())
		b = be.AppendUint16(be.AppendUint16(append(b, request, 0, 0, 0), f.local.Port()), probe.number)
		// Some routers hash the checksum, so the complement keeps it constant.
		b = be.AppendUint16(append(b, f.nonce[:]...), ^probe.number)
		b = append(b, make([]byte, probe.Size-f.overhead()-markLen)...)
		be.PutUint16(b[start+2:], icmpext.Checksum(b[start:])) // the kernel redoes it for IPv6
	case socket.TCP:
		const window, mss = 64240, 1220 // firewalls distrust a SYN with no options
		b = be.AppendUint32(be.AppendUint16(be.AppendUint16(b, f.local.Port()), f.target.Port()), f.tcpSequence(probe.number))
		b = be.AppendUint16(append(b, 0, 0, 0, 0, tcpHeaderLen/4<<4, tcpSYN), window)
		b = be.AppendUint16(append(b, 0, 0, 0, 0, 2, 4), mss)
		b = append(b, make([]byte, probe.Size-f.overhead())...)
		be.PutUint16(b[start+16:], icmpext.PseudoChecksum(f.local.Addr(), f.target.Addr(), p.Protocol.Number(f.family()), b[start:]))
	default:
		if p.TokenKey != nil {
			b = token.Append(b, p.TokenKey, f.local.Addr(), f.target.Addr(), p.now)
		}
		b = be.AppendUint16(be.AppendUint16(append(b, f.nonce[:]...), probe.number), ^probe.number)
		b = append(b, make([]byte, probe.Size-f.overhead()-minPayload)...)
	}
	return b
}

// numbered returns the unanswered probe with a number, or nil.
func (f *Flow) numbered(number uint16) *Probe {
	for _, p := range slices.Backward(f.open) {
		if p.number == number {
			return p
		}
	}
	return nil
}

// identify finds the unanswered probe that b is a quote of, or nil for a quote too
// short to tell. b starts where the bytes written to the socket did. certain says
// that b holds the whole nonce.
func (f *Flow) identify(b []byte) (probe *Probe, ours, certain bool) {
	switch p := f.ledger.prober; {
	case p.Protocol == socket.UDP:
		if p.TokenKey != nil {
			b = b[min(len(b), token.Size):]
		}
		if len(b) < markLen || [nonceLen]byte(b) != f.nonce || be.Uint16(b[nonceLen:]) == 0 {
			return nil, f.mayBeNonce(b), false
		}
		probe, certain = f.numbered(be.Uint16(b[nonceLen:])), true
	case len(b) < headerLen:
	case p.Protocol == socket.TCP:
		if tag(b[4:]) == tag(f.nonce[:]) {
			probe = f.numbered(be.Uint16(b[6:]))
		}
	case f.mayBeNonce(b[headerLen:]):
		probe, certain = f.numbered(be.Uint16(b[6:])), bytes.HasPrefix(b[headerLen:], f.nonce[:])
	}
	return probe, probe != nil, certain
}

// mayBeNonce allows for a quote that ends within the nonce, and is padded with zeros.
func (f *Flow) mayBeNonce(b []byte) bool {
	return bytes.HasPrefix(f.nonce[:], bytes.TrimRight(b[:min(len(b), nonceLen)], "\x00"))
}

// acknowledged returns the probe that a reset or a SYN-ACK is for, or nil. A
// reset acknowledges a SYN's data too.
func (f *Flow) acknowledged(segment []byte) *Probe {
	if flags := segment[13]; flags&tcpACK == 0 || flags&(tcpSYN|tcpRST) == 0 {
		return nil
	}
	for _, p := range slices.Backward(f.open) {
		if data := be.Uint32(segment[8:]) - f.tcpSequence(p.number) - 1; data == 0 || data == uint32(p.Size-f.overhead()) {
			return p
		}
	}
	return nil
}
