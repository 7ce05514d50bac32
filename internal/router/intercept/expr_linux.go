package intercept

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/responder"
)

// part is a piece of a rule. Every piece works in register 1.
type part = []expr.Any

// family says where an IP version keeps what the rules look at.
type family struct {
	name                          string
	nfproto, icmp                 byte
	timeExceeded, redirect, probe byte
	// extensible holds the types of error that have room for objects.
	extensible []byte
	// special has the bits that start a multicast, reserved or IPv6 link-local address.
	special                       byte
	etherType                     uint16
	source, addressLen, ttl, size uint32
	addressType                   nftables.SetDatatype
	nextHop                       expr.RtKey
	// safeSize is a packet size that no route's MTU is below.
	safeSize uint32
}

var families = []family{{
	name: "4", nfproto: unix.NFPROTO_IPV4, icmp: unix.IPPROTO_ICMP, etherType: unix.ETH_P_IP,
	timeExceeded: 11, redirect: 5, probe: 42, extensible: []byte{3, 11, 12}, special: 224,
	source: 12, addressLen: 4, ttl: 8, size: 2, addressType: nftables.TypeIPAddr, nextHop: expr.RtNexthop4, safeSize: 552,
}, {
	name: "6", nfproto: unix.NFPROTO_IPV6, icmp: unix.IPPROTO_ICMPV6, etherType: unix.ETH_P_IPV6,
	timeExceeded: 3, redirect: 137, probe: 160, extensible: []byte{1, 3}, special: 0xFE,
	source: 8, addressLen: 16, ttl: 7, size: 4, addressType: nftables.TypeIP6Addr, nextHop: expr.RtNexthop6, safeSize: 1280,
}}

func (f family) from() expr.Any { return header(f.source, f.addressLen) }
func (f family) to() expr.Any   { return header(f.source+f.addressLen, f.addressLen) }

func (f family) is4() bool { return f.nfproto == unix.NFPROTO_IPV4 }

func u32(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

func store(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, SourceRegister: true, Register: 1} }

func header(offset, n uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: n}
}

func transport(offset, n uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: n}
}

func compare(load expr.Any, op expr.CmpOp, value ...byte) part {
	return part{load, &expr.Cmp{Op: op, Register: 1, Data: value}}
}

func is(load expr.Any, value ...byte) part    { return compare(load, expr.CmpOpEq, value...) }
func isNot(load expr.Any, value ...byte) part { return compare(load, expr.CmpOpNeq, value...) }

func masked(mask, xor []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: xor}
}

// bitsAre tests one byte by way of its word, which the kernel masks inline.
func bitsAre(load func(offset, n uint32) expr.Any, offset uint32, mask, value byte) part {
	masks, values := make([]byte, 4), make([]byte, 4)
	masks[offset%4], values[offset%4] = mask, value
	return append(part{load(offset&^3, 4)}, is(masked(masks, u32(0)), values...)...)
}

func lookup(s *nftables.Set) expr.Any {
	return &expr.Lookup{SourceRegister: 1, SetName: s.Name, SetID: s.ID}
}

func in(load expr.Any, s *nftables.Set) part { return part{load, lookup(s)} }

func absent(s *nftables.Set) expr.Any {
	return &expr.Lookup{SourceRegister: 1, SetName: s.Name, SetID: s.ID, Invert: true}
}

func notIn(load expr.Any, s *nftables.Set) part { return part{load, absent(s)} }

var (
	accept = part{&expr.Verdict{Kind: expr.VerdictAccept}}
	drop   = part{&expr.Verdict{Kind: expr.VerdictDrop}}
	back   = part{&expr.Verdict{Kind: expr.VerdictReturn}}

	storeMark = store(expr.MetaKeyMARK)
)

func update(s *nftables.Set, with ...expr.Any) part {
	return part{&expr.Dynset{SrcRegKey: 1, SetName: s.Name, SetID: s.ID, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: with}}
}

func goTo(c *nftables.Chain) part { return part{&expr.Verdict{Kind: expr.VerdictGoto, Chain: c.Name}} }

func jump(c *nftables.Chain) part { return part{&expr.Verdict{Kind: expr.VerdictJump, Chain: c.Name}} }

func markIs(mask, value uint32) part {
	return append(part{meta(expr.MetaKeyMARK)}, is(masked(u32(mask), u32(0)), u32(value)...)...)
}

func setMark(mask, value uint32) part {
	return part{meta(expr.MetaKeyMARK), masked(u32(^mask), u32(value)), storeMark}
}

func (f family) matches() part { return is(meta(expr.MetaKeyNFPROTO), f.nfproto) }

// icmpType matches an ICMP message of the family.
func (f family) icmpType(typ byte) part {
	return slices.Concat(f.matches(), is(meta(expr.MetaKeyL4PROTO), f.icmp), is(transport(0, 1), typ))
}

// expiring matches a packet of the family whose TTL is 1.
func (f family) expiring() part {
	return append(f.matches(), is(header(f.ttl, 1), 1)...)
}

// addresses loads the source and the destination, which are adjacent.
func (f family) addresses() part {
	return part{f.from(), f.second(expr.PayloadBaseNetworkHeader, f.source+f.addressLen)}
}

// second loads an address after the one in register 1.
func (f family) second(base expr.PayloadBase, offset uint32) expr.Any {
	return &expr.Payload{DestRegister: unix.NFT_REG32_00 + f.addressLen/4, Base: base, Offset: offset, Len: f.addressLen}
}

// setTTL writes the whole 16-bit word, as the checksum update needs.
func (f family) setTTL(ttl byte) part {
	write := &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: f.ttl, Len: 1}
	if !f.is4() {
		return part{&expr.Immediate{Register: 1, Data: []byte{ttl}}, write}
	}
	write.Len, write.CsumType, write.CsumOffset = 2, expr.CsumTypeInet, 10
	return part{header(f.ttl, 2), masked([]byte{0, 0xFF}, []byte{ttl, 0}), write}
}

// markWithNextHop replaces the mark with a hash of the next hop: a log message
// has no other place for it.
func (f family) markWithNextHop() part {
	return part{
		&expr.Rt{Register: 1, Key: f.nextHop},
		&expr.Hash{SourceRegister: 1, DestRegister: 1, Length: f.addressLen, Modulus: math.MaxUint32, Seed: responder.HopSeed, Type: expr.HashTypeJenkins},
		storeMark,
	}
}
