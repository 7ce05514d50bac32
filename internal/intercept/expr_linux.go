package intercept

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/responder"
)

// part is a piece of a rule. Every piece works in register 1.
type part = []expr.Any

// family says where an IP version keeps what the rules look at.
type family struct {
	name                           string
	nfproto, icmp, redirect, probe byte
	source, addressLen, ttl, size  uint32
	addressType                    nftables.SetDatatype
	nextHop                        expr.RtKey
	// safeSize is a packet size that no route's MTU is below.
	safeSize uint32
}

var families = []family{
	{"4", unix.NFPROTO_IPV4, unix.IPPROTO_ICMP, 5, 42, 12, 4, 8, 2, nftables.TypeIPAddr, expr.RtNexthop4, 552},
	{"6", unix.NFPROTO_IPV6, unix.IPPROTO_ICMPV6, 137, 160, 8, 16, 7, 4, nftables.TypeIP6Addr, expr.RtNexthop6, 1280},
}

func (f family) is4() bool { return f.nfproto == unix.NFPROTO_IPV4 }

func u32(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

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

func lookup(s *nftables.Set) expr.Any {
	return &expr.Lookup{SourceRegister: 1, SetName: s.Name, SetID: s.ID}
}

func in(load expr.Any, s *nftables.Set) part { return part{load, lookup(s)} }

func notIn(load expr.Any, s *nftables.Set) part {
	return part{load, &expr.Lookup{SourceRegister: 1, SetName: s.Name, SetID: s.ID, Invert: true}}
}

var (
	accept = part{&expr.Verdict{Kind: expr.VerdictAccept}}
	drop   = part{&expr.Verdict{Kind: expr.VerdictDrop}}
)

func update(s *nftables.Set, with ...expr.Any) part {
	return part{&expr.Dynset{SrcRegKey: 1, SetName: s.Name, SetID: s.ID, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: with}}
}

func goTo(c *nftables.Chain) part { return part{&expr.Verdict{Kind: expr.VerdictGoto, Chain: c.Name}} }

func markIs(mask, value uint32) part {
	return append(part{meta(expr.MetaKeyMARK)}, is(masked(u32(mask), u32(0)), u32(value)...)...)
}

func setMark(mask, value uint32) part {
	return part{meta(expr.MetaKeyMARK), masked(u32(^mask), u32(value)), &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1}}
}

func perSecond(n uint32) *expr.Limit {
	return &expr.Limit{Type: expr.LimitTypePkts, Rate: uint64(n), Unit: expr.LimitTimeSecond, Burst: n}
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
	return part{header(f.source, f.addressLen), f.second(expr.PayloadBaseNetworkHeader, f.source+f.addressLen)}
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
		&expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1},
	}
}
