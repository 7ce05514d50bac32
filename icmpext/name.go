package icmpext

import (
	"bytes"
	"unicode/utf8"
)

const maxName = 63

// Name is the name of an interface or a node, of up to 63 bytes. It is
// comparable and holds no pointer. A parsed name is whatever the sender wrote:
// escape it before printing.
type Name struct {
	n uint8
	b [maxName]byte
}

// NameOf returns s as a Name, cut at a character boundary if it is too long.
func NameOf(s string) Name {
	var name Name
	if len(s) > maxName {
		s = s[:boundary([]byte(s[:maxName+1]), maxName)]
	}
	name.n = uint8(copy(name.b[:], s))
	return name
}

// boundary returns the length of the longest prefix of b that is within limit
// and does not end inside a character.
func boundary(b []byte, limit int) int {
	if len(b) <= limit {
		return len(b)
	}
	for limit > 0 && !utf8.RuneStart(b[limit]) {
		limit--
	}
	return limit
}

func (n *Name) setPadded(b []byte) {
	*n = Name{}
	n.n = uint8(copy(n.b[:], bytes.TrimRight(b, "\x00")))
}

func (n Name) String() string { return string(n.b[:n.n]) }

// IsZero reports whether the name is absent.
func (n Name) IsZero() bool { return n.n == 0 }

// MarshalText returns the name's bytes.
func (n Name) MarshalText() ([]byte, error) { return n.b[:n.n], nil }

// UnmarshalText sets the name as [NameOf] does.
func (n *Name) UnmarshalText(text []byte) error {
	*n = NameOf(string(text))
	return nil
}
