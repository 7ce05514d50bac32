package decode

import (
	"bytes"
	"cmp"
	"slices"
	"unicode/utf8"

	"github.com/whichhop/whichhop/icmpext"
)

// This file notes what a sender must not write in an object, and a receiver
// accepts. What a receiver cannot read is the parser's to report.

const classMPLS, classInterface, classNode, classSubIP = 1, 2, 5, 7

// The fields of an object, as the bits of a class 2 C-Type announce them.
const hasIndex, hasAddress, hasName, hasMTU = 0x08, 0x04, 0x02, 0x01

// checkObjects checks the objects from b[at] to the end of b.
func (r *Record) checkObjects(b []byte, at int, o *icmpext.Options, inUnderlay bool) {
	for at+4 <= len(b) {
		size, class, ctype := int(be.Uint16(b[at:])), b[at+2], b[at+3]
		if size < 4 || size%4 != 0 || at+size > len(b) {
			return
		}
		f := fieldChecker{record: r, b: b[:at+size], at: at + 4}
		if !inUnderlay { // the underlay's family is its own
			f.family = r.Family
		}
		switch {
		case class == classInterface && o.Layout == icmpext.Layout2007:
			r.note(ctype&0x30 != 0, "reserved", at+3, "draft-atlas-icmp-unnumbered-03", "an interface object's reserved bits are not zero")
		case class == classInterface:
			r.note(ctype&0x10 != 0, "reserved", at+3, rfc5837+"4.1", "an interface object's reserved bit is set")
			f.fields(ctype)
			f.end()
		case class == classSubIP && ctype&0xF0 == 0:
			f.fields(ctype)
			f.end()
		case class == classNode:
			r.note(ctype&^(hasAddress|hasName) != 0, "reserved", at+3, nodeID, "the node object's reserved bits are not zero")
			f.family = 0
			f.fields(ctype & (hasAddress | hasName))
			f.end()
		case class == cmp.Or(o.UnderlayClass, icmpext.DefaultUnderlayClass) && size >= 8 && !inUnderlay:
			r.note(ctype != 0, "reserved", at+3, underlay+"3.1", "the underlay object's C-Type is not 0")
			r.note(b[at+6] == classMPLS || b[at+7]&(hasAddress|hasName) == 0, "underlay-first", at+4, underlay+"3.2", "the first object in the underlay object does not name the node")
			r.note(size-4 > 512, "too-long", at, underlay+"3.3.3", "the underlay object holds over 512 bytes")
			r.checkObjects(f.b, f.at, o, true)
		case class == cmp.Or(o.MultipathClass, icmpext.DefaultMultipathClass) && (ctype == 1 || ctype == 2):
			f.family = 0
			f.member()
		}
		at += size
	}
}

func (r *Record) checkMembers(list *icmpext.Multipath, at int) {
	for i := range list.Members {
		sequence := list.Members[i].Sequence
		r.note(sequence > list.Total, "member-sequence", at, multipath+"object format", "a member's sequence number is over the total")
		taken := slices.ContainsFunc(list.Members[:i], func(m icmpext.Member) bool { return m.Sequence == sequence })
		r.note(taken, "member-sequence", at, multipath+"object format", "two members have the same sequence number")
	}
}

// fieldChecker walks the fields of the object that ends b. It notes nothing
// after a field that it cannot read.
type fieldChecker struct {
	record *Record
	b      []byte
	at     int
	// family is the one that addresses must have, or zero for either.
	family icmpext.Family
}

func (f *fieldChecker) take(n int) []byte {
	if n == 0 || f.at+n > len(f.b) {
		f.at = len(f.b)
		return nil
	}
	f.at += n
	return f.b[f.at-n : f.at]
}

func (f *fieldChecker) fields(bits uint8) {
	if bits&hasIndex != 0 {
		f.take(4)
	}
	if bits&hasAddress != 0 {
		f.address()
	}
	if bits&hasName != 0 {
		f.name()
	}
	if bits&hasMTU != 0 {
		f.take(4)
	}
}

func (f *fieldChecker) address() {
	at, family, size := f.at, icmpext.Family(0), 0
	header := f.take(4)
	switch {
	case header == nil:
	case be.Uint16(header) == 1:
		family, size = icmpext.IPv4, 4
	case be.Uint16(header) == 2:
		family, size = icmpext.IPv6, 16
	}
	if f.take(size) != nil {
		f.record.note(be.Uint16(header[2:]) != 0, "reserved", at+2, rfc5837+"4.2", "an address's reserved field is not zero")
		f.record.note(f.family != 0 && family != f.family, "address-family", at, rfc5837+"4.2", "an interface's address is not of the message's family")
	}
}

func (f *fieldChecker) name() {
	at, size := f.at, 0
	if at < len(f.b) && f.b[at]%4 == 0 {
		size = int(f.b[at])
	}
	if b := f.take(size); b != nil {
		name := bytes.TrimRight(b[1:], "\x00")
		f.record.note(!utf8.Valid(name), "name-encoding", at, rfc5837+"4.3", "a name is not UTF-8")
		f.record.note(bytes.IndexByte(name, 0) >= 0, "name-encoding", at, rfc5837+"4.3", "a name's padding is not all NULs")
	}
}

func (f *fieldChecker) member() {
	const hasNextHop, hasState, rule = 1 << 27, 1 << 26, multipath + "object format"
	header := f.take(8)
	if header == nil {
		return
	}
	bits := be.Uint32(header[4:])
	f.record.note(bits&(hasState-1) != 0, "reserved", f.at-4, rule, "a multipath object's reserved bits are not zero")
	f.fields(uint8(bits >> 28))
	if bits&hasNextHop != 0 {
		f.address()
	}
	if bits&hasState != 0 {
		state := f.take(4)
		f.record.note(state != nil && be.Uint32(state)&(1<<21-1) != 0, "reserved", f.at-3, rule, "a state's reserved bits are not zero")
	}
	f.end()
}

func (f *fieldChecker) end() {
	f.record.note(f.at < len(f.b), "object-surplus", f.at, objectFormat, "an object has bytes after its last field")
}
