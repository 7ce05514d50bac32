package icmpext

const maxUnderlayPayload = 512

// underlayObject reads the envelope in which a tunnel's head-end passes on
// what an underlay router said of itself.
func (p *parser) underlayObject(o *object) *Problem {
	switch {
	case p.inUnderlay:
		return discard("underlay-nested", o.offset, "an underlay object holds another")
	case len(o.payload) == 0:
		return unreadable("underlay-empty", o.offset, "the underlay object is empty")
	case !p.into.Underlay.IsZero():
		return unreadable("underlay-twice", o.offset, "a second underlay object is ignored: a message is about one underlay node")
	}
	inner := parser{Options: p.Options, into: p.into, inUnderlay: true}
	return inner.objects(&p.into.Underlay, o.payload, o.offset+4)
}

func appendUnderlay(b []byte, r *Router, o Options) ([]byte, error) {
	if r.isZero() {
		return b, nil
	}
	// Section 3.1: the first object names the node.
	if r.Node == (Node{}) && !r.Incoming.Address.IsValid() {
		return b, ErrValue
	}
	b, start := beginObject(b)
	b = r.appendObjects(b, o)
	if len(b)-start-4 > maxUnderlayPayload {
		return b, ErrTooLong
	}
	return endObject(b, start, o.underlayClass(), 0), nil
}
