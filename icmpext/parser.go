package icmpext

// object is one object of a structure, and where it was found.
type object struct {
	class, ctype uint8
	payload      []byte
	offset       int
}

// parser reads the objects of a structure, or of an underlay envelope.
type parser struct {
	*Options
	into       *Extensions
	roles      uint32 // a bit for each role seen
	inUnderlay bool
	// noUnderlay is set for a message type that a head-end may not translate.
	noUnderlay bool
}

func checkHeader(b []byte, offset int) *Problem {
	switch {
	case len(b) < 4:
		return unreadable("extension-short", offset, "the extension ends inside its header")
	case b[0]>>4 != version:
		return unreadable("extension-version", offset, "the extension's version is not 2")
	case be.Uint16(b[2:]) != 0 && Checksum(b) != 0:
		return unreadable("extension-checksum", offset+2, "the extension's checksum is wrong")
	}
	return nil
}

// proven reports whether b is a structure beyond doubt: it has a checksum, and
// that is right.
func proven(b []byte) bool {
	return len(b) >= 8 && b[0]>>4 == version && be.Uint16(b[2:]) != 0 && Checksum(b) == 0
}

// objects reads on past an unreadable object, as long as lengths can be trusted.
func (p *parser) objects(r *Router, b []byte, offset int) (problem *Problem) {
	for len(b) > 0 {
		n := 0
		if len(b) >= 4 {
			n = int(be.Uint16(b))
		}
		if n < 4 || n%4 != 0 || n > len(b) {
			return worse(problem, unreadable("object-length", offset, "an object's length is under 4, not a multiple of 4, or past the end"))
		}
		problem = worse(problem, p.object(r, &object{class: b[2], ctype: b[3], payload: b[4:n], offset: offset}))
		b, offset = b[n:], offset+n
	}
	return problem
}

func (p *parser) object(r *Router, o *object) *Problem {
	switch {
	case o.class == classInterface, o.class == classSubIP:
		return p.interfaceObject(r, o)
	case o.class == classNode:
		return r.Node.parse(o)
	case o.class == classMPLS && o.ctype == ctypeLabelStack:
		r.MPLS = parseLabels(r.MPLS, o.payload)
		return nil
	case o.class == p.underlayClass() && p.noUnderlay:
		return discard("underlay-type", o.offset, "this type of message cannot report an underlay error")
	case o.class == p.underlayClass():
		return p.underlayObject(o)
	case p.inUnderlay && o.class != classMPLS:
		return discard("underlay-class", o.offset, "an underlay object holds a class other than 1, 2, 5 and 7")
	case o.class == p.multipathClass() && (o.ctype == afiIPv4 || o.ctype == afiIPv6):
		return p.into.Multipath.parse(o)
	case o.class == classInformation && o.ctype == ctypePointer && o.class != p.multipathClass():
		return p.pointerObject(o)
	}
	return p.unknown(o)
}

func (p *parser) unknown(o *object) *Problem {
	if p.inUnderlay {
		// Kept among the unknown objects, it would pass for the head-end's own.
		return unreadable("underlay-unknown", o.offset, "the underlay object holds an unknown role or C-Type")
	}
	p.into.Unknown = append(p.into.Unknown, Object{Class: o.class, CType: o.ctype, Payload: o.payload})
	return nil
}
