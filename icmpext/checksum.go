package icmpext

import "net/netip"

// Checksum returns the Internet checksum of b (RFC 1071). Over bytes that hold
// a correct checksum it is zero.
func Checksum(b []byte) uint16 { return fold(sum(b)) }

// PseudoChecksum is [Checksum] with the pseudo-header that TCP, UDP and ICMPv6
// put first.
func PseudoChecksum(source, destination netip.Addr, protocol uint8, b []byte) uint16 {
	var addresses [32]byte
	pair := appendBareAddress(appendBareAddress(addresses[:0], source), destination)
	return fold(sum(pair) + uint64(protocol) + uint64(len(b)) + sum(b))
}

func sum(b []byte) (s uint64) {
	for ; len(b) >= 16; b = b[16:] {
		s += uint64(be.Uint32(b)) + uint64(be.Uint32(b[4:])) + uint64(be.Uint32(b[8:])) + uint64(be.Uint32(b[12:]))
	}
	for ; len(b) >= 4; b = b[4:] {
		s += uint64(be.Uint32(b))
	}
	for i, v := range b {
		s += uint64(v) << (24 - 8*i)
	}
	return s
}

func fold(s uint64) uint16 {
	for s > 0xFFFF {
		s = s>>16 + s&0xFFFF
	}
	return ^uint16(s)
}
