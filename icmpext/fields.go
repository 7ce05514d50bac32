package icmpext

import (
	"encoding/binary"
	"net/netip"
)

var be = binary.BigEndian

// IANA address family numbers.
const (
	afiIPv4  = 1
	afiIPv6  = 2
	afi802   = 6
	afiMAC48 = 16389
	afiMAC64 = 16390
)

// fields reads the sub-objects of one object. After the first fault it reads
// only zero values, so a caller checks once, at the end.
type fields struct {
	b     []byte
	at    int // not a shrinking b, since storing a pointer costs more
	fault string
	// longName is set once a name has been skipped. Its length still says
	// where the next field is, so it costs nothing else.
	longName bool
}

func (f *fields) rest() []byte { return f.b[f.at:] }

func (f *fields) fail(why string) {
	if f.fault == "" {
		f.fault = why
	}
	f.at = len(f.b)
}

func (f *fields) take(n int) []byte {
	if len(f.b)-f.at < n {
		f.fail("ends inside a field")
		return nil
	}
	f.at += n
	return f.b[f.at-n : f.at]
}

func (f *fields) uint32() uint32 {
	if b := f.take(4); b != nil {
		return be.Uint32(b)
	}
	return 0
}

func (f *fields) bareAddress(size int) netip.Addr {
	a, _ := netip.AddrFromSlice(f.take(size))
	return a
}

func (f *fields) address() netip.Addr {
	switch f.uint32() >> 16 {
	case afiIPv4:
		return f.bareAddress(4)
	case afiIPv6:
		return f.bareAddress(16)
	}
	f.fail("has an address that is neither IPv4 nor IPv6")
	return netip.Addr{}
}

func (f *fields) name(n *Name) {
	if rest := f.rest(); len(rest) == 0 || rest[0] == 0 || rest[0]%4 != 0 {
		f.fail("has a name whose length is not a multiple of 4 up to 64")
	} else if b := f.take(int(rest[0])); len(b) > maxName+1 {
		f.longName = true
	} else if b != nil {
		n.setPadded(b[1:])
	}
}

// skippedName returns the problem of an object that was read but for its name, or nil.
func (f *fields) skippedName(o *object) *Problem {
	if !f.longName {
		return nil
	}
	return unreadable("name-length", o.offset, "a name is over 63 bytes long, and is left out")
}

func appendBareAddress(b []byte, a netip.Addr) []byte {
	if a.Is4() {
		v4 := a.As4()
		return append(b, v4[:]...)
	}
	v6 := a.As16()
	return append(b, v6[:]...)
}

func afi(a netip.Addr) byte {
	if a.Is4() {
		return afiIPv4
	}
	return afiIPv6
}

func appendAddress(b []byte, a netip.Addr) []byte {
	return appendBareAddress(append(b, 0, afi(a), 0, 0), a)
}

func appendName(b []byte, n *Name) []byte {
	start := len(b)
	b = pad(append(append(b, 0), n.b[:n.n]...), start)
	b[start] = byte(len(b) - start)
	return b
}

// pad appends zeros until b[start:] is a whole number of 4-byte words.
func pad(b []byte, start int) []byte {
	for (len(b)-start)%4 != 0 {
		b = append(b, 0)
	}
	return b
}

// beginObject appends room for an object header, which endObject fills in.
func beginObject(b []byte) (_ []byte, start int) { return append(b, 0, 0, 0, 0), len(b) }

func endObject(b []byte, start int, class, ctype uint8) []byte {
	be.PutUint16(b[start:], uint16(len(b)-start))
	b[start+2], b[start+3] = class, ctype
	return b
}
