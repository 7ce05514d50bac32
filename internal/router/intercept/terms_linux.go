package intercept

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/setup"
)

// term is a test or an action: how nft would write it, and what the kernel runs.
// The zero term does nothing.
type term struct {
	text  string
	exprs []expr.Any
}

func termOf(text string, exprs ...expr.Any) term { return term{text, exprs} }

// all joins terms into one.
func all(terms ...term) (joined term) {
	for _, t := range terms {
		joined.text = strings.TrimSpace(joined.text + " " + t.text)
		joined.exprs = append(joined.exprs, t.exprs...)
	}
	return joined
}

// field is something of a packet, which its expressions load into register 1.
type field struct {
	term
	size uint32
	// inHostOrder is set for what is not read from the packet's own bytes.
	inHostOrder bool
	// format writes a value. With none it is decimal.
	format func(uint32) string
}

func hostOrder(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

func hexadecimal(v uint32) string { return fmt.Sprintf("%#x", v) }

func named(words map[uint32]string) func(uint32) string {
	return func(v uint32) string {
		if word, ok := words[v]; ok {
			return word
		}
		return fmt.Sprint(v)
	}
}

func metaField(name string, key expr.MetaKey, size uint32, format func(uint32) string) field {
	return field{termOf("meta "+name, &expr.Meta{Key: key, Register: 1}), size, size == 4, format}
}

func payloadField(name string, base expr.PayloadBase, offset, size uint32) field {
	return field{term: termOf(name, &expr.Payload{DestRegister: 1, Base: base, Offset: offset, Len: size}), size: size}
}

func headerField(name string, offset, size uint32) field {
	return payloadField(name, expr.PayloadBaseNetworkHeader, offset, size)
}

// headerBytes and transportBytes are for what nft has no name for.
func headerBytes(offset, size uint32) field {
	return headerField(fmt.Sprintf("@nh,%d,%d", 8*offset, 8*size), offset, size).inHexadecimal()
}

func transportBytes(offset, size uint32) field {
	return payloadField(fmt.Sprintf("@th,%d,%d", 8*offset, 8*size), expr.PayloadBaseTransportHeader, offset, size)
}

func (f field) inHexadecimal() field {
	f.format = hexadecimal
	return f
}

func (f field) called(name string) field {
	f.text = name
	return f
}

var (
	mark        = metaField("mark", expr.MetaKeyMARK, 4, hexadecimal)
	priority    = metaField("priority", expr.MetaKeyPRIORITY, 4, func(v uint32) string { return fmt.Sprintf("%x:%x", v>>16, v&0xFFFF) })
	inLink      = metaField("iif", expr.MetaKeyIIF, 4, nil)
	outLink     = metaField("oif", expr.MetaKeyOIF, 4, nil)
	socketOwner = metaField("skuid", expr.MetaKeySKUID, 4, nil)
	etherType   = metaField("protocol", expr.MetaKeyPROTOCOL, 2, named(map[uint32]string{unix.ETH_P_IP: "ip", unix.ETH_P_IPV6: "ip6"}))
	ipVersion   = metaField("nfproto", expr.MetaKeyNFPROTO, 1, named(map[uint32]string{unix.NFPROTO_IPV4: "ipv4", unix.NFPROTO_IPV6: "ipv6"}))
	protocol    = metaField("l4proto", expr.MetaKeyL4PROTO, 1, named(map[uint32]string{
		unix.IPPROTO_ICMP: "icmp", unix.IPPROTO_ICMPV6: "ipv6-icmp", unix.IPPROTO_TCP: "tcp", unix.IPPROTO_UDP: "udp", unix.IPPROTO_GRE: "gre",
	}))
	destinationPort = transportBytes(2, 2).called("th dport")

	sentToThisHost = metaField("pkttype", expr.MetaKeyPKTTYPE, 1, named(map[uint32]string{unix.PACKET_HOST: "host"})).is(unix.PACKET_HOST)
	// sentByProcess is false for what the kernel makes or forwards.
	sentByProcess = socketOwner.isNot(1<<32 - 1)
	hasSocket     = field{term: termOf("socket transparent", &expr.Socket{Key: expr.SocketKeyTransparent, Register: 1}), size: 1}.atMost(1)
	// entersIPsec is true for a packet that is about to be encrypted.
	entersIPsec = field{term: termOf("rt ipsec", &expr.Rt{Register: 1, Key: 4}), size: 1, format: named(map[uint32]string{1: "exists"})}.is(1)

	accept  = verdict("accept", expr.VerdictAccept, "")
	drop    = verdict("drop", expr.VerdictDrop, "")
	back    = verdict("return", expr.VerdictReturn, "")
	untrack = termOf("notrack", &expr.Notrack{})
)

func (f field) bytesOf(v uint32) []byte {
	if f.inHostOrder {
		return hostOrder(v)
	}
	return binary.BigEndian.AppendUint32(nil, v)[4-f.size:]
}

func (f field) textOf(v uint32) string {
	if f.format == nil {
		return fmt.Sprint(v)
	}
	return f.format(v)
}

func (f field) compare(sign string, op expr.CmpOp, v uint32) term {
	return all(f.term, termOf(sign+f.textOf(v), &expr.Cmp{Op: op, Register: 1, Data: f.bytesOf(v)}))
}

func (f field) is(v uint32) term     { return f.compare("", expr.CmpOpEq, v) }
func (f field) isNot(v uint32) term  { return f.compare("!= ", expr.CmpOpNeq, v) }
func (f field) atMost(v uint32) term { return f.compare("<= ", expr.CmpOpLte, v) }
func (f field) above(v uint32) term  { return f.compare("> ", expr.CmpOpGt, v) }

func bitwise(mask, xor []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: xor}
}

// masked keeps some bits of a field of up to four bytes. It masks the whole
// register, which the kernel does inline.
func (f field) masked(mask uint32) field {
	word := make([]byte, 4)
	copy(word, f.bytesOf(mask))
	f.term, f.format = all(f.term, termOf("& "+hexadecimal(mask), bitwise(word, hostOrder(0)))), hexadecimal
	return f
}

// hasBits tests the bits of a mask.
func (f field) hasBits(mask, value uint32) term {
	return f.masked(mask).compare("== ", expr.CmpOpEq, value)
}

func (f field) in(s *set) term {
	return all(f.term, termOf("@"+s.name, &expr.Lookup{SourceRegister: 1, SetName: s.name}))
}

func (f field) notIn(s *set) term {
	return all(f.term, termOf("!= @"+s.name, &expr.Lookup{SourceRegister: 1, SetName: s.name, Invert: true}))
}

// followedBy joins a field of the packet's bytes to another, as the key of a set.
func (f field) followedBy(next field) field {
	load, words := *next.exprs[0].(*expr.Payload), (f.size+3)/4
	load.DestRegister = unix.NFT_REG32_00 + words
	return field{term: all(f.term, termOf(". "+next.text, &load)), size: 4*words + next.size}
}

// constant stands for one value of a field.
func (f field) constant(v uint32) field {
	f.term = termOf(f.textOf(v), &expr.Immediate{Register: 1, Data: f.bytesOf(v)})
	return f
}

// setTo writes a field of [metaField].
func (f field) setTo(value field) term {
	store := &expr.Meta{Key: f.exprs[0].(*expr.Meta).Key, SourceRegister: true, Register: 1}
	return term{f.text + " set " + value.text, append(slices.Clip(value.exprs), store)}
}

func setPriority(p uint32) term { return priority.setTo(priority.constant(p)) }

// setMarkBits leaves the bits outside the mask alone.
func setMarkBits(mask, value uint32) term {
	change := termOf(fmt.Sprintf("& %#x | %#x", ^mask, value), bitwise(hostOrder(^mask), hostOrder(value)))
	return mark.setTo(field{term: all(mark.term, change)})
}

// remember adds a key to a dynamic set or renews it, and runs the terms that the element keeps.
func (s *set) remember(key field, with ...term) term {
	return s.change("update", unix.NFT_DYNSET_OP_UPDATE, key, all(with...))
}

func (s *set) forget(key field) term {
	const remove = 2 // NFT_DYNSET_OP_DELETE
	return s.change("delete", remove, key, term{})
}

func (s *set) change(verb string, operation uint32, key field, with term) term {
	return term{
		fmt.Sprintf("%s @%s { %s }", verb, s.name, all(key.term, with).text),
		append(slices.Clip(key.exprs), &expr.Dynset{SrcRegKey: 1, SetName: s.name, Operation: operation, Exprs: with.exprs}),
	}
}

func verdict(word string, kind expr.VerdictKind, chain string) term {
	return termOf(strings.TrimSpace(word+" "+chain), &expr.Verdict{Kind: kind, Chain: chain})
}

func goTo(c *chain) term { return verdict("goto", expr.VerdictGoto, c.name) }
func jump(c *chain) term { return verdict("jump", expr.VerdictJump, c.name) }

func logTo(group uint16, prefix string) term {
	const keys = 1<<unix.NFTA_LOG_GROUP | 1<<unix.NFTA_LOG_PREFIX
	return termOf(fmt.Sprintf("log prefix %q group %d", prefix, group), &expr.Log{Key: keys, Group: group, Data: []byte(prefix)})
}

// copyOver gives the daemon a copy of the packet.
func (b *builder) copyOver(prefix string) term { return logTo(b.policy.LogGroup, prefix) }

// handOver gives it the packet itself.
func (b *builder) handOver(prefix string) term { return all(b.copyOver(prefix), drop) }

// hold keeps a packet for the daemon's verdict, or passes it if there is no daemon.
func (b *builder) hold() term { return enqueue(b.setup.Features, b.policy.LogGroup) }

// enqueue uses whichever the kernel has of the statement and the iptables target.
func enqueue(f setup.Features, queue uint16) term {
	text := fmt.Sprintf("queue num %d bypass", queue)
	if f.NativeQueue {
		return termOf(text, &expr.Queue{Num: queue, Total: 1, Flag: expr.QueueFlagBypass})
	}
	info := make(xt.Unknown, 8)
	for i, v := range []uint16{queue, 1, uint16(expr.QueueFlagBypass)} {
		binary.NativeEndian.PutUint16(info[2*i:], v)
	}
	return termOf(text, &expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info})
}

// addressKind looks up the type of a route, as "fib" does.
func addressKind(text string, fib expr.Fib) field {
	fib.Register, fib.ResultADDRTYPE = 1, true
	return field{termOf("fib "+text+" type", &fib), 4, true, named(map[uint32]string{unix.RTN_LOCAL: "local"})}
}
