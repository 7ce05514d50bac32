package icmpext

import (
	"encoding/hex"
	"slices"
)

// Router is what one router says of itself and of the packet's way through it.
type Router struct {
	Node        Node      `json:"node,omitzero"`
	Incoming    Interface `json:"incoming,omitzero"`
	IncomingSub Interface `json:"incoming_sub,omitzero"`
	Outgoing    Interface `json:"outgoing,omitzero"`
	OutgoingSub Interface `json:"outgoing_sub,omitzero"`
	NextHop     Interface `json:"next_hop,omitzero"`
	MPLS        []Label   `json:"mpls,omitempty"`
}

// IsZero reports whether the router said nothing.
func (r Router) IsZero() bool { return r.isZero() }

// isZero saves the copy.
func (r *Router) isZero() bool {
	return r.Node == Node{} && r.Incoming.isZero() && r.IncomingSub.isZero() && r.Outgoing.isZero() &&
		r.OutgoingSub.isZero() && r.NextHop.isZero() && len(r.MPLS) == 0
}

// reset clears only what is set, which costs far less than clearing it all.
func (r *Router) reset() {
	if r.Node.Name.n != 0 || r.Node.Address.IsValid() {
		r.Node = Node{}
	}
	r.Incoming.reset()
	r.IncomingSub.reset()
	r.Outgoing.reset()
	r.OutgoingSub.reset()
	r.NextHop.reset()
	r.MPLS = r.MPLS[:0]
}

func (r *Router) role(role uint8) *Interface {
	switch role {
	case roleIncoming:
		return &r.Incoming
	case roleIncomingSub:
		return &r.IncomingSub
	case roleOutgoing:
		return &r.Outgoing
	case roleOutgoingSub:
		return &r.OutgoingSub
	case roleNextHop:
		return &r.NextHop
	}
	return nil
}

func (r *Router) appendObjects(b []byte, o Options) []byte {
	b = r.Node.appendObject(b)
	if o.Layout == Layout2007 {
		return appendLabels(r.Outgoing.append2007(r.Incoming.append2007(b, 0), outgoing2007), r.MPLS)
	}
	b = r.Incoming.appendObject(b, classInterface, roleIncoming)
	b = r.IncomingSub.appendObject(b, classInterface, roleIncomingSub)
	// An RFC 5837 receiver reads both outgoing roles as one, and would discard
	// a message that had the two.
	if o.Class7 || r.OutgoingSub.isZero() {
		b = r.Outgoing.appendObject(b, classInterface, roleOutgoing)
		b = r.OutgoingSub.appendObject(b, classSubIP, 0)
	} else {
		b = r.OutgoingSub.appendObject(b, classInterface, roleOutgoingSub)
	}
	return appendLabels(r.NextHop.appendObject(b, classInterface, roleNextHop), r.MPLS)
}

// Extensions holds every object of one message.
type Extensions struct {
	Router
	Multipath Multipath `json:"multipath,omitzero"`
	// Underlay is the router beneath a tunnel that the error came from.
	Underlay Router `json:"underlay,omitzero"`
	// Pointer is the byte of the packet at which its headers grew too long for
	// the router (RFC 8883).
	Pointer uint32   `json:"pointer,omitzero"`
	Unknown []Object `json:"unknown,omitempty"`
}

// Object is an object whose class, C-Type or role this package does not know.
type Object struct {
	Class   uint8 `json:"class"`
	CType   uint8 `json:"ctype"`
	Payload Hex   `json:"hex"`
}

// Hex is bytes that are written as hexadecimal text.
type Hex []byte

// MarshalText returns the bytes in hexadecimal.
func (h Hex) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

// UnmarshalText reads what MarshalText wrote.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// IsZero reports whether there are no objects.
func (e Extensions) IsZero() bool {
	return e.Router.IsZero() && e.Multipath.IsZero() && e.Underlay.IsZero() && e.Pointer == 0 && len(e.Unknown) == 0
}

// Reset empties e and keeps its slices' memory.
func (e *Extensions) Reset() {
	e.reset()
	e.Underlay.reset()
	e.Pointer = 0
	e.Multipath, e.Unknown = Multipath{Members: e.Multipath.Members[:0]}, e.Unknown[:0]
}

// Clone returns a copy that shares no memory with e or with the parsed bytes.
func (e *Extensions) Clone() Extensions {
	c := *e
	c.MPLS = append([]Label(nil), e.MPLS...)
	c.Underlay.MPLS = append([]Label(nil), e.Underlay.MPLS...)
	c.Multipath.Members = append([]Member(nil), e.Multipath.Members...)
	c.Unknown = append([]Object(nil), e.Unknown...)
	for i := range c.Unknown {
		c.Unknown[i].Payload = slices.Clone(c.Unknown[i].Payload)
	}
	return c
}

const version = 2

// appendStructure appends the extension header and the objects.
func (e *Extensions) appendStructure(b []byte, family Family, o Options) ([]byte, error) {
	start := len(b)
	b = e.appendObjects(append(b, version<<4, 0, 0, 0), o)
	b, err := appendUnderlay(b, &e.Underlay, o)
	if err != nil {
		return b, err
	}
	if b, err = e.Multipath.appendObjects(b, o.multipathClass(), family); err != nil {
		return b, err
	}
	b = appendPointer(b, e.Pointer)
	for _, u := range e.Unknown {
		var at int
		b, at = beginObject(b)
		b = endObject(pad(append(b, u.Payload...), at), at, u.Class, u.CType)
	}
	seal(b[start:])
	return b, nil
}

// seal writes a structure's checksum. Zero would mean that there is none.
func seal(structure []byte) {
	sum := Checksum(structure)
	if sum == 0 {
		sum = 0xFFFF
	}
	be.PutUint16(structure[2:], sum)
}
