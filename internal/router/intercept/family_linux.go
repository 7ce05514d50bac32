package intercept

import (
	"fmt"
	"math"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/responder"
)

// family says where an IP version keeps what the rules look at.
type family struct {
	name                     string
	nfproto, icmp, etherType uint32
	// ICMP types. extensible holds the errors that have room for objects.
	echo, timeExceeded, redirect, probe uint32
	extensible                          []uint32
	// special has the bits that start a multicast, reserved or IPv6 link-local address.
	special uint32
	// Offsets in the header.
	sourceAt, ttlAt, lengthAt uint32

	from, to, ttl, length, messageType, nextHop field
	addressType                                 nftables.SetDatatype
}

var (
	ipv4 = family{
		name: "4", nfproto: unix.NFPROTO_IPV4, icmp: unix.IPPROTO_ICMP, etherType: unix.ETH_P_IP,
		echo: 8, timeExceeded: 11, redirect: 5, probe: 42, extensible: []uint32{3, 11, 12}, special: 0xE0,
		sourceAt: 12, ttlAt: 8, lengthAt: 2, addressType: nftables.TypeIPAddr,
	}.withFields("ip", "ttl", "icmp", expr.RtNexthop4)
	ipv6 = family{
		name: "6", nfproto: unix.NFPROTO_IPV6, icmp: unix.IPPROTO_ICMPV6, etherType: unix.ETH_P_IPV6,
		echo: 128, timeExceeded: 3, redirect: 137, probe: 160, extensible: []uint32{1, 3}, special: 0xFE,
		sourceAt: 8, ttlAt: 7, lengthAt: 4, addressType: nftables.TypeIP6Addr,
	}.withFields("ip6", "hoplimit", "icmpv6", expr.RtNexthop6)

	families = []family{ipv4, ipv6}

	// notPlainIPv4 is true for IPv6, and for IPv4 with options.
	notPlainIPv4 = headerBytes(0, 1).isNot(0x45)
)

func (f family) withFields(ip, ttl, icmp string, nextHop expr.RtKey) family {
	size := f.addressType.Bytes
	f.from, f.to = headerField(ip+" saddr", f.sourceAt, size), headerField(ip+" daddr", f.sourceAt+size, size)
	f.ttl, f.length = headerField(ip+" "+ttl, f.ttlAt, 1), headerField(ip+" length", f.lengthAt, 2)
	f.messageType = transportBytes(0, 1).called(icmp + " type")
	f.nextHop = field{term: termOf("rt "+ip+" nexthop", &expr.Rt{Register: 1, Key: nextHop}), size: size}
	return f
}

func (f family) is4() bool { return f.nfproto == unix.NFPROTO_IPV4 }

func (f family) matches() term { return ipVersion.is(f.nfproto) }

// icmpType matches an ICMP message of the family.
func (f family) icmpType(typ uint32) term {
	return all(f.matches(), protocol.is(f.icmp), f.messageType.is(typ))
}

// expiring matches a packet of the family whose TTL is 1.
func (f family) expiring() term { return all(f.matches(), f.ttl.is(1)) }

// fromSpecial and toSpecial match an address that is multicast, reserved or IPv6 link-local.
func (f family) fromSpecial() term { return headerBytes(f.sourceAt, 1).hasBits(f.special, f.special) }

func (f family) toSpecial() term {
	return headerBytes(f.sourceAt+f.from.size, 1).hasBits(f.special, f.special)
}

// writeHeader stores register 1 in the IP header, and mends any checksum.
func (f family) writeHeader(offset, size uint32) expr.Any {
	write := &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: size}
	if f.is4() {
		write.CsumType, write.CsumOffset = expr.CsumTypeInet, 10
	}
	return write
}

func (f family) setTTL(ttl uint32) term {
	text := fmt.Sprint(f.ttl.text, " set ", ttl)
	if f.is4() { // the checksum's update needs the whole 16-bit word
		return termOf(text, headerBytes(f.ttlAt, 2).exprs[0], bitwise([]byte{0, 0xFF}, []byte{byte(ttl), 0}), f.writeHeader(f.ttlAt, 2))
	}
	return termOf(text, &expr.Immediate{Register: 1, Data: []byte{byte(ttl)}}, f.writeHeader(f.ttlAt, 1))
}

// nextHopHash is what a log message can carry of the next hop, in its mark.
func (f family) nextHopHash() field {
	hash := &expr.Hash{SourceRegister: 1, DestRegister: 1, Length: f.nextHop.size, Modulus: math.MaxUint32, Seed: responder.HopSeed, Type: expr.HashTypeJenkins}
	return field{term: all(termOf("jhash"), f.nextHop.term, termOf(fmt.Sprintf("mod %d seed %#x", hash.Modulus, hash.Seed), hash))}
}
