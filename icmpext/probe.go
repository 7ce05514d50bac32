package icmpext

// ProbeRequestType returns the family's ICMP type for Extended Echo Request.
func (f Family) ProbeRequestType() uint8 { return f.pick(42, 160) }

// ProbeReplyType returns the family's ICMP type for Extended Echo Reply.
func (f Family) ProbeReplyType() uint8 { return f.pick(43, 161) }

// ProbeRequest is an Extended Echo Request.
type ProbeRequest struct {
	Family   Family
	ID       uint16
	Sequence uint8
	// Local is the L-bit: the interface is the proxy's own, not a neighbour's.
	Local     bool
	Interface Identification
	// Data follows the object, and is not interpreted.
	Data []byte
}

func checkProbeHeader(b []byte, typ uint8) error {
	if len(b) < headerLen {
		return discard("message-short", 0, "the message ends inside its ICMP header")
	}
	if b[0] != typ {
		return ErrType
	}
	return nil
}

// Parse reads the request b, which starts at the ICMP header. [ErrUnreadable]
// calls for a [MalformedQuery] reply; the header's fields are then set, and so
// is Interface.Query if there is one.
func (r *ProbeRequest) Parse(family Family, b []byte) error {
	*r = ProbeRequest{Family: family}
	if err := checkProbeHeader(b, family.ProbeRequestType()); err != nil {
		return err
	}
	r.ID, r.Sequence, r.Local = be.Uint16(b[4:]), b[6], b[7]&1 != 0

	const object = headerLen + 4
	if len(b) < object+4 || b[headerLen]>>4 != version || b[object+2] != classIdentification {
		return unreadable("probe-no-object", headerLen, "the request has no interface identification object")
	}
	end := object + int(be.Uint16(b[object:]))
	fits := end >= object+4 && end <= len(b)
	if !fits {
		end = object + 4
	}
	wellFormed := r.Interface.parse(b[object+3], b[object+4:end])
	r.Data = b[end:]
	switch {
	case !fits:
		return unreadable("object-length", object, "the object's length is under 4 or past the end")
	case !proven(b[headerLen:end]):
		return unreadable("extension-checksum", headerLen+2, "the extension's checksum is zero or wrong")
	case !wellFormed:
		return unreadable("bad-object", object, "the interface identification object is malformed")
	case !r.Local && r.Interface.Query != ByAddress:
		return unreadable("probe-neighbor-query", object, "a neighbour can be identified only by address")
	}
	return nil
}

// Append appends the request, with a checksum as [Message.Append] gives it.
func (r *ProbeRequest) Append(b []byte) ([]byte, error) {
	if !r.Interface.valid() || !r.Local && r.Interface.Query != ByAddress {
		return b, ErrValue
	}
	start := len(b)
	b = be.AppendUint16(append(b, r.Family.ProbeRequestType(), 0, 0, 0), r.ID)
	b = r.Interface.appendObject(append(b, r.Sequence, bitIf(r.Local, 1), version<<4, 0, 0, 0))
	seal(b[start+headerLen:])
	return sealICMPv4(append(b, r.Data...), start, r.Family), nil
}

// ProbeCode is the code of an Extended Echo Reply.
type ProbeCode uint8

// The codes.
const (
	NoError ProbeCode = iota
	MalformedQuery
	NoSuchInterface
	NoSuchTableEntry
	MultipleInterfaces
)

// ProbeReply is an Extended Echo Reply.
type ProbeReply struct {
	Family   Family
	Code     ProbeCode
	ID       uint16
	Sequence uint8
	// State answers a request about a neighbour.
	State State
	// Active, IPv4 and IPv6 answer a request about the proxy's own interface.
	Active, IPv4, IPv6 bool
	// Echo is the request from the end of its 8-byte header on.
	Echo []byte
}

// Parse reads the reply b, which starts at the ICMP header.
func (r *ProbeReply) Parse(family Family, b []byte) error {
	*r = ProbeReply{Family: family}
	if err := checkProbeHeader(b, family.ProbeReplyType()); err != nil {
		return err
	}
	r.Code, r.ID, r.Sequence, r.Echo = ProbeCode(b[1]), be.Uint16(b[4:]), b[6], b[headerLen:]
	if r.Code == NoError {
		r.State, r.Active = State(b[7]>>5), b[7]&4 != 0
		r.IPv4, r.IPv6 = r.Active && b[7]&2 != 0, r.Active && b[7]&1 != 0
	}
	return nil
}

// Append appends the reply, with a checksum as [Message.Append] gives it. It
// clears the status bits that the code or an inactive interface rules out.
func (r *ProbeReply) Append(b []byte) []byte {
	var status uint8
	if r.Code == NoError {
		status = uint8(r.State)<<5 | bitIf(r.Active, 4|bitIf(r.IPv4, 2)|bitIf(r.IPv6, 1))
	}
	start := len(b)
	b = be.AppendUint16(append(b, r.Family.ProbeReplyType(), uint8(r.Code), 0, 0), r.ID)
	return sealICMPv4(append(append(b, r.Sequence, status), r.Echo...), start, r.Family)
}
