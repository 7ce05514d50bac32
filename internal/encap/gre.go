package encap

const greChecksum, greRouting, greKey, greSequence = 0x80, 0x40, 0x20, 0x10

// GRE reads a header of RFC 2784, with the key and sequence number of RFC 2890.
func GRE(b []byte) (Payload, error) {
	if len(b) < 4 {
		return Payload{}, ErrShort
	}
	if version := b[1] & 7; version != 0 || b[0]&greRouting != 0 {
		return Payload{}, ErrForm
	}
	p, size := Payload{Type: be.Uint16(b[2:])}, 4
	for _, field := range [...]byte{greChecksum, greKey, greSequence} {
		if b[0]&field == 0 {
			continue
		}
		if field == greKey && len(b) >= size+4 {
			p.ID, p.HasID = be.Uint32(b[size:]), true
		}
		size += 4
	}
	return p.after(b, size)
}
