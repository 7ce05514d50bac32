package socket

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"time"

	"golang.org/x/net/bpf"

	"github.com/whichhop/whichhop/icmpext"
)

// The ways in which systems differ over bytes. They are plain functions, built
// everywhere, so that tests on any system check those of all.

// afterHeader splits what an IPv4 ICMP socket gives into its destination and its
// message. The header's total length is not used: macOS gives it in the host's byte
// order and without the header, as FreeBSD did before 10 (its ip(4), under BUGS).
func afterHeader(datagram []byte) (to netip.Addr, message []byte, ok bool) {
	const fixedLen = 20
	if len(datagram) < fixedLen || datagram[0]>>4 != 4 {
		return to, nil, false
	}
	headerLen := int(datagram[0]&15) * 4
	if headerLen < fixedLen || len(datagram) < headerLen+icmpHeaderLen {
		return to, nil, false
	}
	return netip.AddrFrom4([4]byte(datagram[16:])), datagram[headerLen:], true
}

// messageAsSent reads from a system that leaves ICMP as it came: FreeBSD (ip(4), "Raw
// IP Sockets"), Windows ("TCP/IP raw sockets") and Linux. Not all have checked the checksum.
func messageAsSent(datagram []byte) (to netip.Addr, message []byte, ok bool) {
	to, message, ok = afterHeader(datagram)
	return to, message, ok && icmpext.Checksum(message) == 0
}

// messageFromDarwin puts back the total length of the quoted header. XNU's icmp_input
// (bsd/netinet/ip_icmp.c) checks the checksum, and then turns that field to the host's
// byte order, but only for the types and codes that it knows. So the checksum tells.
func messageFromDarwin(datagram []byte) (to netip.Addr, message []byte, ok bool) {
	const at = icmpHeaderLen + 2
	to, message, ok = afterHeader(datagram)
	if len(message) >= at+2 && icmpext.Checksum(message) != 0 {
		message[at], message[at+1] = message[at+1], message[at]
	}
	return to, message, ok
}

// windowsInterface is the value of IP_UNICAST_IF, which is in network byte order, or
// of IPV6_UNICAST_IF, which is not ("IPPROTO_IP socket options", and those of IPv6).
func windowsInterface(f icmpext.Family, index uint32) [4]byte {
	var value [4]byte
	if f == icmpext.IPv4 {
		binary.BigEndian.PutUint32(value[:], index)
	} else {
		binary.LittleEndian.PutUint32(value[:], index)
	}
	return value
}

// windowsRoute is a route with its whole metric: its own and its interface's.
type windowsRoute struct {
	prefix netip.Prefix
	metric uint32
}

// noRoutesTie reports whether a target has routes, and no two are equally good. It
// looks beyond the best, which a link that is down or a source address may rule out.
func noRoutesTie(routes []windowsRoute) bool {
	distinct := map[windowsRoute]bool{}
	for _, r := range routes {
		distinct[r] = true
	}
	return len(routes) > 0 && len(distinct) == len(routes)
}

// counterTime converts ticks of Windows's performance counter. Multiplying first
// would overflow after a quarter of an hour.
func counterTime(ticks, perSecond int64) time.Duration {
	return time.Duration(ticks/perSecond)*time.Second + time.Duration(ticks%perSecond*int64(time.Second)/perSecond)
}

// timeval reads a struct timeval. Where the seconds have 64 bits, macOS gives the
// microseconds 32 and leaves the rest as padding.
func timeval(b []byte, otherwise time.Time) time.Time {
	switch order := binary.NativeEndian; len(b) {
	case 8:
		return time.Unix(int64(order.Uint32(b)), int64(order.Uint32(b[4:]))*1000)
	case 16:
		return time.Unix(int64(order.Uint64(b)), int64(order.Uint32(b[8:]))*1000)
	}
	return otherwise
}

// bpfLayout is how a read of /dev/bpf is divided into frames. Each follows a struct
// bpf_hdr. On 64 bits, net/bpf.h gives that a time of 8 bytes in macOS and of 16 in FreeBSD.
type bpfLayout struct{ timeLen, alignment int }

// frames yields each frame with its time.
func (l bpfLayout) frames(b []byte) iter.Seq2[[]byte, time.Time] {
	return func(yield func([]byte, time.Time) bool) {
		for fieldsEnd := l.timeLen + 10; len(b) >= fieldsEnd; {
			captured := int(binary.NativeEndian.Uint32(b[l.timeLen:]))
			start := int(binary.NativeEndian.Uint16(b[l.timeLen+8:]))
			if start < fieldsEnd || captured < 0 || captured > len(b)-start {
				return
			}
			end := start + captured
			if !yield(b[start:end], timeval(b[:l.timeLen], time.Time{})) {
				return
			}
			b = b[min(len(b), (end+l.alignment-1)&^(l.alignment-1)):]
		}
	}
}

// tcpAnswerFilter passes the start of each SYN and reset, in frames that have linkLen
// bytes before their IP header.
func tcpAnswerFilter(linkLen uint32) []bpf.Instruction {
	const tcp, enough = 6, 128
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: linkLen, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4},
		bpf.JumpIf{Val: 4, SkipFalse: 3},
		bpf.LoadMemShift{Off: linkLen},
		bpf.LoadAbsolute{Off: linkLen + 9, Size: 1},
		bpf.Jump{Skip: 3},

		bpf.JumpIf{Val: 6, SkipFalse: 6},
		bpf.LoadConstant{Dst: bpf.RegX, Val: 40},
		bpf.LoadAbsolute{Off: linkLen + 6, Size: 1},

		bpf.JumpIf{Val: tcp, SkipFalse: 3},
		bpf.LoadIndirect{Off: linkLen + tcpFlagsAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: synOrReset, SkipFalse: 1},
		bpf.RetConstant{Val: linkLen + enough},
		bpf.RetConstant{},
	}
}
