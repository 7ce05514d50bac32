package icmpext

// The C-Type of a class 2 object in draft-atlas-icmp-unnumbered-03.
const (
	outgoing2007 = 0x40
	hasIPv42007  = 0x04
	hasIPv62007  = 0x02
	hasName2007  = 0x01

	maxName2007 = 31
	charsetUTF8 = 1
)

// role2007 maps the two defined roles to today's, and the two undefined ones
// to values that are undefined today too.
func role2007(ctype uint8) uint8 {
	return [...]uint8{roleIncoming, roleOutgoing, 0x20, 0x60}[ctype>>6]
}

func (i *Interface) read2007(f *fields, bits uint8) {
	if bits&hasIndex != 0 {
		i.Index = f.uint32()
	}
	if bits&hasIPv42007 != 0 {
		i.Address = f.bareAddress(4)
	}
	if bits&hasIPv62007 != 0 {
		if a := f.bareAddress(16); !i.Address.IsValid() {
			i.Address = a
		}
	}
	if bits&hasName2007 == 0 {
		return
	}
	// The name has no length of its own: it runs to the end of the object.
	rest := f.rest()
	if len(rest) == 0 || len(rest) > maxName2007+1 || rest[0] > charsetUTF8 {
		f.fail("has a name that is missing, over 32 bytes or in an unknown character set")
		return
	}
	i.Name.setPadded(f.take(len(rest))[1:])
}

func fits2007(o *object) bool {
	var i Interface
	f := fields{b: o.payload}
	i.read2007(&f, o.ctype)
	// An MTU in the name's place starts with zeros.
	named := o.ctype&hasName2007 == 0 || i.Name.b[0] != 0
	return o.ctype&0xB0 == 0 && f.fault == "" && len(f.rest()) == 0 && named
}

func (i *Interface) append2007(b []byte, ctype uint8) []byte {
	b, start := beginObject(b)
	if i.Index != 0 {
		b, ctype = be.AppendUint32(b, i.Index), ctype|hasIndex
	}
	if i.Address.Is4() {
		b, ctype = appendBareAddress(b, i.Address), ctype|hasIPv42007
	} else if i.Address.Is6() {
		b, ctype = appendBareAddress(b, i.Address), ctype|hasIPv62007
	}
	if name := i.Name.b[:i.Name.n]; len(name) != 0 {
		b = append(append(b, charsetUTF8), name[:boundary(name, maxName2007)]...)
		b, ctype = pad(b, start), ctype|hasName2007
	}
	if len(b) == start+4 {
		return b[:start]
	}
	return endObject(b, start, classInterface, ctype)
}
