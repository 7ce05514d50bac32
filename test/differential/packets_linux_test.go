package differential_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

// pair is an address of each family.
type pair [2]string

var (
	equalCost  = pair{"10.2.0.2", "fd00:2::2"}
	onePath    = pair{"10.6.0.2", "fd00:6::2"}
	onLink     = pair{"10.3.0.9", "fd00:3::9"}
	virtual    = pair{"10.77.0.1", "fd00:77::1"}
	noRoute    = pair{"10.9.0.1", "fd00:9::1"}
	prohibited = pair{"10.8.0.1", "fd00:8::1"}
	theRouter  = pair{"10.3.0.1", "fd00:3::1"}
	multicast  = pair{"239.1.1.1", "ff0e::1"}
)

// kind is a row of the table of packets. Its zero values are those of a trace's first probe.
type kind struct {
	name     string
	to       pair
	protocol byte
	// port is the destination port, or else the ICMP type of IPv4 and, shifted by 8, of IPv6.
	port              uint16
	extraTTL, tos     byte
	padding           int
	fragment, options bool
	flowLabel         uint16
}

// isPlainProbe reports whether the exact mode must name the packet's way.
func (k kind) isPlainProbe() bool { return k.name == "UDP" }

// hashesBeyondLookUps reports whether forwarding may hash what a route look-up cannot be told on every kernel.
func (k kind) hashesBeyondLookUps() bool {
	return k.flowLabel != 0 || k.protocol == unix.IPPROTO_SCTP || k.protocol == unix.IPPROTO_GRE
}

func kinds() []kind {
	const icmp, echo, unreachable = unix.IPPROTO_ICMP, 128<<8 | 8, 1<<8 | 3
	all := []kind{
		{name: "TCP", protocol: unix.IPPROTO_TCP, port: 443},
		{name: "echo", protocol: icmp, port: echo},
		{name: "SCTP", protocol: unix.IPPROTO_SCTP},
		{name: "GRE", protocol: unix.IPPROTO_GRE},
		{name: "an error", protocol: icmp, port: unreachable},
		{name: "one path", to: onePath},
		{name: "on the link", to: onLink},
		{name: "port 7", port: 7},
		{name: "port 7 on one path", to: onePath, port: 7},
		{name: "port 7 with TTL 2", port: 7, extraTTL: 1},
		{name: "low delay", tos: 0x10},
		{name: "a flow label", flowLabel: 0x1234},
		{name: "a virtual address", to: virtual},
		{name: "TTL 2", extraTTL: 1},
		{name: "400 bytes", to: onePath, padding: 400},
		{name: "1450 bytes", padding: 1400},
		{name: "too big", to: onePath, padding: 1400, extraTTL: 1},
		{name: "too big for a virtual address", to: virtual, padding: 1400, extraTTL: 1},
		{name: "a fragment", to: onePath, fragment: true},
		{name: "options", options: true},
		{name: "no route", to: noRoute},
		{name: "prohibited", to: prohibited},
		{name: "for the router", to: theRouter},
		{name: "multicast", to: multicast},
	}
	for range 8 {
		all = append(all, kind{name: "UDP"})
	}
	return all
}

// packet is one that is sent. Each has a twin, which takes the same way and does not expire.
type packet struct {
	kind
	family, number int
	isTwin         bool
	tag            uint16
}

func (p packet) String() string {
	return fmt.Sprintf("IPv%d %s (flow %d, tag %d)", 4+2*p.family, p.name, p.number, p.tag)
}

// tagStart marks the number by which a packet is known, also inside a quote or a tunnel.
const tagStart = "wh-tag"

func tagOf(frame []byte) (uint16, bool) {
	_, rest, _ := bytes.Cut(frame, []byte(tagStart))
	if len(rest) < 2 {
		return 0, false
	}
	return binary.BigEndian.Uint16(rest), true
}

// rounds gives the table twice. The second time, connections are tracked and the firewall has been tried.
// A packet's tag is its place in the two, and its twin's is the next.
func rounds() (all [2][]packet) {
	tag := uint16(0)
	for round := range all {
		for family := range 2 {
			for number, k := range kinds() {
				all[round] = append(all[round], packet{k, family, number, false, tag}, packet{k, family, number, true, tag + 1})
				tag += 2
			}
		}
	}
	return all
}

// frame has a source for each row, since the kernel limits "no route" errors whatever its settings.
func (p packet) frame() []byte {
	be := binary.BigEndian
	from := netip.MustParseAddr(fmt.Sprintf([]string{"10.44.0.%d", "fd00:44::%d"}[p.family], p.number+1))
	to := netip.MustParseAddr(equalCost[p.family])
	if p.to != (pair{}) {
		to = netip.MustParseAddr(p.to[p.family])
	}
	ttl := 1 + p.extraTTL
	if p.isTwin {
		ttl, p.padding = 64, 0
	}
	protocol, body := p.transport(from, to)
	frame := append(macOf(1, 2), macOf(1, 1)...)
	if from.Is6() {
		if p.fragment {
			protocol, body = unix.IPPROTO_FRAGMENT, append(be.AppendUint16([]byte{protocol, 0, 0, 1, 0, 0}, p.tag), body...)
		} else if p.options {
			protocol, body = unix.IPPROTO_HOPOPTS, append([]byte{protocol, 0, 1, 4, 0, 0, 0, 0}, body...)
		}
		frame = be.AppendUint32(append(frame, 0x86, 0xDD), 6<<28|uint32(p.tos)<<20|uint32(p.flowLabel))
		frame = append(be.AppendUint16(frame, uint16(len(body))), protocol, ttl)
		return append(append(append(frame, from.AsSlice()...), to.AsSlice()...), body...)
	}
	const dontFragment, moreFragments = 0x40, 0x20
	header := append(append([]byte{0x45, p.tos, 0, 0, byte(p.tag >> 8), byte(p.tag), dontFragment, 0, ttl, protocol, 0, 0}, from.AsSlice()...), to.AsSlice()...)
	if p.fragment {
		header[6] = moreFragments
	} else if p.options {
		header = append(header, 1, 1, 1, 1)
		header[0]++
	}
	be.PutUint16(header[2:], uint16(len(header)+len(body)))
	be.PutUint16(header[10:], icmpext.Checksum(header))
	return append(append(append(frame, 0x08, 0), header...), body...)
}

func (p packet) transport(from, to netip.Addr) (protocol byte, b []byte) {
	be := binary.BigEndian
	port := p.port
	if port == 0 {
		port = 33434
	}
	protocol, b = p.protocol, be.AppendUint16(be.AppendUint16(nil, 20000+uint16(p.number)), port)
	size, checksumAt := 8, 6
	switch protocol {
	case 0:
		protocol = unix.IPPROTO_UDP
	case unix.IPPROTO_TCP:
		const syn = 2
		b, size, checksumAt = append(b, 0, 0, 0, 1, 0, 0, 0, 0, 5<<4, syn, 0xFF, 0), 20, 16
	case unix.IPPROTO_ICMP:
		protocol, b, checksumAt = icmpext.FamilyOf(from).ICMP(), []byte{byte(p.port >> (8 * p.family)), 0, 0, 0, 0, 7}, 2
	case unix.IPPROTO_GRE:
		b = []byte{0, 0, 0x88, 0xB5}
	}
	b = append(b, make([]byte, size-len(b))...)
	b = append(be.AppendUint16(append(b, tagStart...), p.tag), make([]byte, p.padding)...)
	if protocol == unix.IPPROTO_UDP {
		be.PutUint16(b[4:], uint16(len(b)))
	}
	sum := icmpext.PseudoChecksum(from, to, protocol, b)
	if protocol == unix.IPPROTO_ICMP {
		sum = icmpext.Checksum(b)
	}
	be.PutUint16(b[checksumAt:], sum)
	return protocol, b
}

// macOf returns the MAC of the host 10.NET.0.HOST, which is also fd00:NET::HOST.
func macOf(net, host byte) []byte { return []byte{2, 0, 0, 0, net, host} }
