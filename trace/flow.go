package trace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/token"
)

const (
	headerLen  = 8           // of UDP and of ICMP Echo, and the least that an error quotes
	payloadLen = 32          // as traceroute sends
	markLen    = 8           // the nonce and the probe's number, at the start of a UDP payload
	minPayload = markLen + 2 // with the number's complement

	protocolTCP = 6
	protocolUDP = 17
	tcpSYN      = 0x02
	tcpRST      = 0x04
	tcpACK      = 0x10
)

var be = binary.BigEndian

// flow builds the probes of one trace and recognises their replies. A probe's
// number is in the UDP payload, the Echo sequence number or the TCP sequence
// number: fields that no router hashes and no NAT rewrites.
type flow struct {
	protocol       Protocol
	source, target netip.AddrPort
	nonce          [6]byte
	key            []byte
	wire           icmpext.Options
	trafficClass   uint8
	packetLen      int // as asked for, or 0
}

// overhead is the size of a UDP or ICMP probe's headers and token.
func (f *flow) overhead() int {
	n := f.family().HeaderLen() + headerLen
	if f.key != nil {
		n += token.Size
	}
	return n
}

func (f *flow) payloadLen() int {
	if f.packetLen == 0 {
		return payloadLen
	}
	return max(f.packetLen-f.overhead(), minPayload)
}

func (f *flow) family() icmpext.Family { return icmpext.FamilyOf(f.target.Addr()) }

func (f *flow) echoTypes() (request, reply uint8) {
	if f.family() == icmpext.IPv4 {
		return 8, 0
	}
	return 128, 129
}

// probe returns what to write to the socket: a UDP payload, or an ICMP or TCP
// message with its header.
func (f *flow) probe(id probeID) []byte {
	switch f.protocol {
	case ICMP:
		b := make([]byte, headerLen+f.payloadLen())
		b[0], _ = f.echoTypes()
		be.PutUint16(b[4:], f.source.Port())
		be.PutUint16(b[6:], uint16(id))
		copy(b[8:], f.nonce[:])
		// Some routers hash the checksum, so the complement keeps it constant.
		be.PutUint16(b[14:], ^uint16(id))
		be.PutUint16(b[2:], icmpext.Checksum(b)) // the kernel redoes it for IPv6
		return b
	case TCP:
		b := make([]byte, 24)
		be.PutUint16(b, f.source.Port())
		be.PutUint16(b[2:], f.target.Port())
		copy(b[4:6], f.nonce[:])
		be.PutUint16(b[6:], uint16(id))
		b[12], b[13] = 6<<4, tcpSYN
		be.PutUint16(b[14:], 64240)         // window
		copy(b[20:], []byte{2, 4, 4, 0xc4}) // MSS 1220: firewalls distrust a bare SYN
		be.PutUint16(b[16:], icmpext.PseudoChecksum(f.source.Addr(), f.target.Addr(), protocolTCP, b))
		return b
	default:
		b := make([]byte, f.payloadLen())
		copy(b, f.nonce[:])
		be.PutUint16(b[6:], uint16(id))
		be.PutUint16(b[8:], ^uint16(id))
		if f.key != nil {
			return append(token.Append(nil, f.key, f.source.Addr(), f.target.Addr(), time.Now()), b...)
		}
		return b
	}
}

// identify finds the probe that b is a quote of. The quote starts where the
// bytes written to the socket did.
func (f *flow) identify(b []byte) (id probeID, ours bool) {
	if f.protocol == UDP {
		if f.key != nil {
			b = b[min(len(b), token.Size):]
		}
		mark := b[:min(len(b), markLen)]
		if len(mark) == markLen && bytes.HasPrefix(mark, f.nonce[:]) {
			return probeID(be.Uint16(mark[6:])), true
		}
		// A quote may end within the mark, and be padded with zeros.
		return anonymous, f.mayBeNonce(mark)
	}
	if len(b) < headerLen {
		return 0, false
	}
	id = probeID(be.Uint16(b[6:]))
	if f.protocol == TCP {
		return id, id != anonymous && bytes.Equal(b[:6], f.probe(id)[:6])
	}
	request, _ := f.echoTypes()
	return id, id != anonymous && b[0] == request && be.Uint16(b[4:]) == f.source.Port() && f.mayBeNonce(b[headerLen:])
}

func (f *flow) mayBeNonce(b []byte) bool {
	return bytes.HasPrefix(f.nonce[:], bytes.TrimRight(b[:min(len(b), len(f.nonce))], "\x00"))
}

// queuedError is an ICMP error as a socket's error queue gives it.
type queuedError struct {
	from netip.Addr
	// to is where the quoted packet was going. Only UDP has the port.
	to        netip.AddrPort
	typ, code uint8
	info      uint32
	tail      []byte
	offset    int
}

// readError returns the reply that e is, or nil if it is not a hop of this flow.
func (f *flow) readError(e queuedError) *reply {
	reason := f.family().Reason(e.typ, e.code)
	if reason == icmpext.NotAnError || reason == icmpext.ReassemblyTimeout ||
		!sameHost(e.to.Addr(), f.target.Addr()) || f.protocol == UDP && e.to.Port() != f.target.Port() {
		return nil
	}
	id, ours := f.identify(e.tail)
	if !ours {
		return nil
	}
	stripped := f.family().HeaderLen()
	if f.protocol == UDP {
		stripped += headerLen
	}
	var m icmpext.Message
	err := m.ParseTail(f.family(), e.typ, e.code, e.tail, stripped, e.offset, f.wire)
	m.MTU = e.info
	return errorReply(id, e.from, &m, err)
}

// errorReply is the reply that a parsed error makes. err is what parsing returned.
func errorReply(id probeID, from netip.Addr, m *icmpext.Message, err error) *reply {
	if errors.Is(err, icmpext.ErrDiscard) {
		return &reply{id: id, discard: true}
	}
	r := Responder{Address: from, ICMP: &ICMPHeader{Type: m.Type, Code: m.Code}, Extensions: m.Extensions.Clone()}
	if err != nil {
		r.Unreadable = err.Error()
	}
	if m.Reason() == icmpext.TooBig {
		r.ICMP.MTU = m.MTU
	}
	return &reply{id: id, responder: r}
}

// readAnswer returns the reply that an ordinary packet is, or nil. b is a UDP
// payload, or an ICMP or TCP message.
func (f *flow) readAnswer(from netip.AddrPort, b []byte) *reply {
	if !sameHost(from.Addr(), f.target.Addr()) {
		return nil
	}
	r := &reply{responder: Responder{Address: from.Addr()}}
	switch f.protocol {
	case ICMP:
		_, echoReply := f.echoTypes()
		if len(b) < headerLen || b[0] != echoReply || be.Uint16(b[4:]) != f.source.Port() || !f.mayBeNonce(b[headerLen:]) {
			return nil
		}
		r.id, r.responder.ICMP = probeID(be.Uint16(b[6:])), &ICMPHeader{Type: b[0], Code: b[1]}
	case TCP:
		if len(b) < 20 || be.Uint16(b) != f.target.Port() || be.Uint16(b[2:]) != f.source.Port() ||
			b[13]&tcpACK == 0 || b[13]&(tcpSYN|tcpRST) == 0 || !bytes.Equal(b[8:10], f.nonce[:2]) {
			return nil
		}
		r.id = probeID(be.Uint16(b[10:]) - 1)
	default:
		if from.Port() != f.target.Port() {
			return nil
		}
		r.id, _ = f.identify(b) // anonymous unless the service echoes
	}
	return r
}
