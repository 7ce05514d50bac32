package encap

// Untagged returns what follows the payload's Ethernet header and VLAN tags, if it has any.
func (p Payload) Untagged() (Payload, error) {
	for {
		var size int
		switch p.Type {
		case TypeEthernet:
			size = 14
		case 0x8100, 0x88A8, 0x9100:
			size = 4
		default:
			return p, nil
		}
		if len(p.Bytes) < size {
			return p, ErrShort
		}
		p.Type, p.Bytes = be.Uint16(p.Bytes[size-2:]), p.Bytes[size:]
	}
}
