package encap

// PortGENEVE is the UDP port that IANA gave GENEVE.
const PortGENEVE = 6081

// GENEVE reads a header of RFC 8926, and skips its options.
func GENEVE(b []byte) (Payload, error) {
	const fixed = 8
	if len(b) < fixed {
		return Payload{}, ErrShort
	}
	if version := b[0] >> 6; version != 0 {
		return Payload{}, ErrForm
	}
	return Payload{Type: be.Uint16(b[2:]), ID: be.Uint32(b[4:]) >> 8, HasID: true}.after(b, fixed+4*int(b[0]&0x3F))
}
