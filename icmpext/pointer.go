package icmpext

// ctypePointer is the one C-Type of class 4, extended information (RFC 8883).
const ctypePointer = 1

// pointerObject keeps as unknown what [Extensions.Pointer] cannot hold: a zero, or a second pointer.
func (p *parser) pointerObject(o *object) *Problem {
	f := fields{b: o.payload}
	pointer := f.uint32()
	switch {
	case f.fault != "":
		return unreadable("bad-object", o.offset, "the pointer object "+f.fault)
	case pointer == 0 || p.into.Pointer != 0:
		return p.unknown(o)
	}
	p.into.Pointer = pointer
	return nil
}

func appendPointer(b []byte, pointer uint32) []byte {
	if pointer == 0 {
		return b
	}
	b, start := beginObject(b)
	return endObject(be.AppendUint32(b, pointer), start, classInformation, ctypePointer)
}
