package icmpext

import "net/netip"

const (
	headerLen = 8   // of every ICMP message here
	minQuote  = 128 // before an extension
)

// Message is an ICMP error.
type Message struct {
	Family     Family
	Type, Code uint8
	// MTU belongs to a [TooBig] message, and Pointer to a [ParameterProblem].
	MTU, Pointer uint32
	// Quote is the start of the packet that caused the error. When parsed from
	// before an extension, it includes the sender's padding.
	Quote      []byte
	Extensions Extensions
}

// Reason returns the meaning of the message's type and code.
func (m *Message) Reason() Reason { return m.Family.Reason(m.Type, m.Code) }

// lengthField says which header byte holds the quote's length, and in what
// unit. The unit is zero for a type that cannot carry an extension.
func (m *Message) lengthField() (at, word int) {
	switch {
	case m.Family == IPv4:
		return 5, 4
	case m.Type == 1 || m.Type == 3:
		return 4, 8
	}
	return 0, 0
}

func (m *Message) reset(family Family, typ, code uint8) {
	m.Family, m.Type, m.Code, m.MTU, m.Pointer, m.Quote = family, typ, code, 0, 0, nil
	m.Extensions.Reset()
}

// Parse reads the ICMP error b, which starts at the ICMP header. It returns
// [ErrType] for another kind of message, and a [*Problem] for a faulty one.
// After [ErrUnreadable], m holds all that could be read.
//
// The ICMP checksum is not checked: sockets do that, and ICMPv6's covers
// addresses that are not in b. See [Checksum] and [PseudoChecksum].
func (m *Message) Parse(family Family, b []byte, o Options) error {
	if len(b) < headerLen {
		m.reset(family, 0, 0)
		return discard("message-short", 0, "the message ends inside its ICMP header")
	}
	m.reset(family, b[0], b[1])
	switch reason := m.Reason(); {
	case reason == NotAnError:
		return ErrType
	case reason == TooBig && family == IPv4:
		m.MTU = uint32(be.Uint16(b[6:]))
	case reason == TooBig:
		m.MTU = be.Uint32(b[4:])
	case reason == ParameterProblem && family == IPv4:
		m.Pointer = uint32(b[4])
	case reason == ParameterProblem:
		m.Pointer = be.Uint32(b[4:])
	}
	at, word := m.lengthField()
	return m.parseBody(b[headerLen:], int(b[at])*word, 0, headerLen, o)
}

// ParseTail reads an error as Linux gives it to a socket with IP_RECVERR: tail
// is the message without its ICMP header and the first stripped bytes of its
// quote, and offset is where the kernel says that the extension starts in
// tail, or zero. It sets Quote to the rest of the quote, and returns what
// [Message.Parse] would.
func (m *Message) ParseTail(family Family, typ, code uint8, tail []byte, stripped, offset int, o Options) error {
	m.reset(family, typ, code)
	if m.Reason() == NotAnError {
		return ErrType
	}
	return m.parseBody(tail, offset, stripped, 0, o)
}

// parseBody splits body into quote and extension. base is body's own offset.
func (m *Message) parseBody(body []byte, stated, stripped, base int, o Options) error {
	m.Quote = body
	if _, word := m.lengthField(); word == 0 {
		return nil
	}
	var problem *Problem
	found := false
	switch {
	case stated <= 0 || stated == len(body):
	case stated > len(body):
		problem = unreadable("quote-length", base, "the length field points past the end of the message")
	case stated+stripped < minQuote:
		problem = unreadable("quote-length", base, "the length field gives a quote of under 128 bytes")
	default:
		m.Quote = body[:stated]
		problem = checkHeader(body[stated:], base+stated)
		found = problem == nil
	}
	if usual := minQuote - stripped; !found && o.Lenient && usual >= 0 && usual < len(body) && proven(body[usual:]) {
		m.Quote, found = body[:usual], true
	}
	if !found {
		return problem.orNil()
	}
	p := parser{Options: &o, into: &m.Extensions, noUnderlay: m.Reason() == ParameterProblem}
	first := len(m.Quote) + 4
	problem = p.objects(&m.Extensions.Router, body[first:], base+first)
	if problem != nil && problem.discard {
		m.Extensions.Reset()
	}
	return problem.orNil()
}

// Append appends the message, from its ICMP header on. The quote is cut to
// keep the IP packet within [Family.MaxError], and is padded if an extension
// follows. It returns [ErrTooLong] if the objects leave under 128 bytes for it.
//
// An ICMPv6 checksum is left zero, for a raw socket or [SetChecksum] to fill.
func (m *Message) Append(b []byte, o Options) ([]byte, error) {
	reason := m.Reason()
	if reason == NotAnError {
		return b, ErrType
	}
	var rest uint32
	switch {
	case reason == TooBig && m.Family == IPv4:
		rest = m.MTU & 0xFFFF
	case reason == TooBig:
		rest = m.MTU
	case reason == ParameterProblem && m.Family == IPv4:
		rest = m.Pointer << 24
	case reason == ParameterProblem:
		rest = m.Pointer
	}
	start := len(b)
	out, err := m.appendBody(be.AppendUint32(append(b, m.Type, m.Code, 0, 0), rest), o)
	if err != nil {
		return b, err
	}
	return sealICMPv4(out, start, m.Family), nil
}

func (m *Message) appendBody(b []byte, o Options) ([]byte, error) {
	body, room := len(b), m.Family.MaxError()-m.Family.HeaderLen()-headerLen
	// The objects decide how much quote fits, so they are written first, and
	// then moved to make way for it.
	b, err := m.Extensions.appendStructure(b, m.Family, o)
	size := len(b) - body
	at, word := m.lengthField()
	switch {
	case err != nil:
		return b, err
	case size == 4:
		return append(b[:body], m.Quote[:min(len(m.Quote), room)]...), nil
	case word == 0 || m.Reason() == ParameterProblem && !m.Extensions.Underlay.IsZero():
		return b, ErrValue
	case room-size < minQuote:
		return b, ErrTooLong
	}
	quote := m.Quote[:min(len(m.Quote), (room-size)/word*word)]
	padded := max(minQuote, (len(quote)+word-1)/word*word)
	b = append(b, zeros[:padded]...)
	copy(b[body+padded:], b[body:body+size])
	clear(b[body+copy(b[body:], quote) : body+padded])
	b[body-headerLen+at] = byte(padded / word)
	return b, nil
}

var zeros [1280]byte

func sealICMPv4(b []byte, start int, family Family) []byte {
	if family == IPv4 {
		be.PutUint16(b[start+2:], Checksum(b[start:]))
	}
	return b
}

// SetChecksum writes the checksum of an ICMPv6 message between two addresses.
func SetChecksum(message []byte, source, destination netip.Addr) {
	clear(message[2:4])
	be.PutUint16(message[2:], PseudoChecksum(source, destination, IPv6.ICMP(), message))
}
