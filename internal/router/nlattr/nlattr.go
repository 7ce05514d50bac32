// Package nlattr reads and writes netlink messages in place. The netlink
// libraries allocate for each message, which the packet path cannot afford.
package nlattr

import (
	"bytes"
	"encoding/binary"
	"iter"
)

var native = binary.NativeEndian

const messageHeader = 16

func aligned(n int) int { return (n + 3) &^ 3 }

// NextMessage splits off the first message. Its body is nil if b has none.
func NextMessage(b []byte) (kind uint16, body, rest []byte) {
	if len(b) < messageHeader {
		return 0, nil, nil
	}
	n := int(native.Uint32(b))
	if n < messageHeader || n > len(b) {
		return 0, nil, nil
	}
	return native.Uint16(b[4:]), b[messageHeader:n], b[min(aligned(n), len(b)):]
}

// Next splits off the first attribute. Its value is nil if b has none.
func Next(b []byte) (kind uint16, value, rest []byte) {
	if len(b) < 4 {
		return 0, nil, nil
	}
	n := int(native.Uint16(b))
	if n < 4 || n > len(b) {
		return 0, nil, nil
	}
	return native.Uint16(b[2:]) & 0x3FFF, b[4:n], b[min(aligned(n), len(b)):]
}

// All gives the kind and the value of each attribute.
func All(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for kind, v, rest := Next(b); v != nil; kind, v, rest = Next(rest) {
			if !yield(kind, v) {
				return
			}
		}
	}
}

// Find returns the value of an attribute, or nil.
func Find(b []byte, wanted uint16) []byte {
	for kind, v := range All(b) {
		if kind == wanted {
			return v
		}
	}
	return nil
}

// Text reads a value that ends in a zero byte.
func Text(v []byte) string { return string(bytes.TrimRight(v, "\x00")) }

// Uint32 reads a value in the host's byte order. One of another size reads as zero.
func Uint32(v []byte) uint32 {
	if len(v) != 4 {
		return 0
	}
	return native.Uint32(v)
}

// NetworkUint32 is [Uint32] for netfilter, whose values are in network byte order.
func NetworkUint32(v []byte) uint32 {
	if len(v) != 4 {
		return 0
	}
	return binary.BigEndian.Uint32(v)
}

// Begin starts a message in b, which End completes.
func Begin(b []byte, kind, flags uint16) []byte {
	b = native.AppendUint16(native.AppendUint16(append(b[:0], 0, 0, 0, 0), kind), flags)
	return append(b, 0, 0, 0, 0, 0, 0, 0, 0)
}

// Append appends an attribute.
func Append(b []byte, kind uint16, value ...byte) []byte {
	b = append(native.AppendUint16(native.AppendUint16(b, uint16(4+len(value))), kind), value...)
	for len(b)%4 != 0 {
		b = append(b, 0)
	}
	return b
}

// AppendUint32 appends an attribute in the host's byte order.
func AppendUint32(b []byte, kind uint16, v uint32) []byte {
	return native.AppendUint32(native.AppendUint16(native.AppendUint16(b, 8), kind), v)
}

// End writes the length of the message that Begin started.
func End(b []byte) []byte {
	native.PutUint32(b, uint32(len(b)))
	return b
}
