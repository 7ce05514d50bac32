package icmpext

import "net/netip"

// Family is a version of IP, and so of ICMP.
type Family uint8

// The families.
const (
	IPv4 Family = 4
	IPv6 Family = 6
)

// FamilyOf returns the family of an address.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

func (f Family) pick(v4, v6 uint8) uint8 {
	if f == IPv4 {
		return v4
	}
	return v6
}

// ICMP returns the IP protocol number of the family's ICMP.
func (f Family) ICMP() uint8 { return f.pick(1, 58) }

// HeaderLen returns the size of an IP header without options.
func (f Family) HeaderLen() int { return int(f.pick(20, 40)) }

// MaxError returns the size that an ICMP error, IP header included, must keep to.
func (f Family) MaxError() int {
	if f == IPv4 {
		return 576
	}
	return 1280
}

// Packet is an IP packet, or as much of one as an error quotes.
type Packet struct {
	Source, Destination netip.Addr
	TTL                 uint8
	TrafficClass        uint8
	// Protocol is the first header that is not an IPv6 extension header.
	Protocol uint8
	// Length is the size that the header states, which a quote may not reach.
	Length int
	// LaterFragment is set when Payload does not start with Protocol's header.
	LaterFragment bool
	// Payload follows the options and extension headers. It is empty when the
	// bytes end among those.
	Payload []byte
}

// ParsePacket reads the IPv4 or IPv6 packet that b starts with. It reports
// false if b does not hold a whole, valid fixed header.
func ParsePacket(b []byte) (p Packet, ok bool) {
	switch {
	case len(b) >= 20 && b[0]>>4 == 4 && b[0]&15 >= 5:
		p = Packet{
			Source: netip.AddrFrom4([4]byte(b[12:])), Destination: netip.AddrFrom4([4]byte(b[16:])),
			TTL: b[8], TrafficClass: b[1], Protocol: b[9], Length: int(be.Uint16(b[2:])),
			LaterFragment: be.Uint16(b[6:])&0x1FFF != 0,
		}
		end := min(len(b), p.Length)
		p.Payload = b[min(end, int(b[0]&15)*4):end]
		return p, true
	case len(b) >= 40 && b[0]>>4 == 6:
		p = Packet{
			Source: netip.AddrFrom16([16]byte(b[8:])), Destination: netip.AddrFrom16([16]byte(b[24:])),
			TTL: b[7], TrafficClass: uint8(be.Uint16(b) >> 4), Protocol: b[6], Length: 40 + int(be.Uint16(b[4:])),
		}
		p.Payload = b[40:min(len(b), p.Length)]
		for p.skipExtensionHeader() {
		}
		return p, true
	}
	return p, false
}

func (p *Packet) skipExtensionHeader() bool {
	const hopByHop, routing, fragment, authentication, destination = 0, 43, 44, 51, 60
	b, kind := p.Payload, p.Protocol
	if kind != hopByHop && kind != routing && kind != fragment && kind != authentication && kind != destination {
		return false
	}
	if len(b) < 8 {
		p.Payload = nil
		return false
	}
	size := (int(b[1]) + 1) * 8
	switch kind {
	case fragment:
		size, p.LaterFragment = 8, be.Uint16(b[2:])>>3 != 0
	case authentication:
		size = (int(b[1]) + 2) * 4
	}
	p.Protocol, p.Payload = b[0], b[min(size, len(b)):]
	return !p.LaterFragment
}
