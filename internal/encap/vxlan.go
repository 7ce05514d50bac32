package encap

// The UDP ports of VXLAN: IANA's, the one that Linux uses unless told
// otherwise, and that of the generic protocol extension.
const (
	PortVXLAN      = 4789
	PortVXLANLinux = 8472
	PortVXLANGPE   = 4790
)

// VXLAN reads a header of RFC 7348, or of its generic protocol extension.
func VXLAN(b []byte) (Payload, error) {
	const size, hasVNI, hasProtocol = 8, 0x08, 0x04
	if len(b) < size {
		return Payload{}, ErrShort
	}
	p := Payload{Type: TypeEthernet, Bytes: b[size:], ID: be.Uint32(b[4:]) >> 8, HasID: true}
	if b[0]&hasProtocol != 0 {
		types := [...]uint16{1: TypeIPv4, 2: TypeIPv6, 3: TypeEthernet, 5: TypeMPLS, 255: 0}
		p.Type = types[b[3]]
	}
	if b[0]&hasVNI == 0 || p.Type == 0 {
		return Payload{}, ErrForm
	}
	return p, nil
}
