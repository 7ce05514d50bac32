package encap

const typeERSPAN, typeERSPAN3 = 0x88BE, 0x22EB

// IsERSPAN reports whether a GRE payload belongs to a mirror session.
func (p Payload) IsERSPAN() bool { return p.Type == typeERSPAN || p.Type == typeERSPAN3 }

// ERSPAN reads a mirror session of type I, II or III, from its GRE header on.
func ERSPAN(gre []byte) (Payload, error) {
	p, err := GRE(gre)
	if err != nil {
		return p, err
	}
	b, mirrored := p.Bytes, Payload{Type: TypeEthernet}
	if p.Type == typeERSPAN && gre[0]&greSequence == 0 { // type I has no header
		return mirrored.after(b, 0)
	}
	if len(b) < 12 {
		return p, ErrShort
	}
	mirrored.ID, mirrored.HasID = be.Uint32(b)&0x3FF, true
	// Some switches send type III under the EtherType of type II, so the version decides.
	const typeII, typeIII = 1, 2
	const ethernetFrame, ipPacket = 0, 2
	switch version, holds := b[0]>>4, b[10]>>2&0x1F; {
	case version == typeII:
		return mirrored.after(b, 8)
	case version == typeIII && holds == ipPacket:
		mirrored.Type = TypeIPv4 // or IPv6: the packet itself says which
	case version != typeIII || holds != ethernetFrame:
		return p, ErrForm
	}
	platformHeader := 8 * int(b[11]&1)
	return mirrored.after(b, 12+platformHeader)
}
