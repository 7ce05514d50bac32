package capture

import (
	"fmt"

	"github.com/whichhop/whichhop/internal/encap"
)

// unknownError is a protocol that may carry IP in a way that is not read.
type unknownError struct {
	format string
	number uint16
}

func (e unknownError) Error() string { return "it holds " + fmt.Sprintf(e.format, e.number) }

// typed reads a payload by its EtherType.
func (c *Contents) typed(p encap.Payload) error {
	const maxLength, jumboLLC, pppoeSession = 1500, 0x8870, 0x8864
	p, err := p.Untagged()
	switch {
	case err != nil:
		return err
	case p.IsIP():
		return c.ip(p.Bytes)
	case p.Type == encap.TypeMPLS || p.Type == encap.TypeMPLS+1:
		return c.labelled(p.Bytes)
	case p.Type == pppoeSession:
		return c.pppoe(p.Bytes)
	case p.Type <= maxLength || p.Type == jumboLLC:
		return c.llc(p.Bytes)
	case carriesNoIP(p.Type):
		return nil
	}
	return unknownError{"EtherType %#04x", p.Type}
}

func carriesNoIP(etherType uint16) bool {
	switch etherType {
	case 0x0806, 0x8035, // ARP, and RARP or Cisco's SLARP
		0x0842, 0x2000, 0x2001, 0x6002, 0x9000, 0xFEFE, // wake-on-LAN, CDP, NHRP, MOP, keepalives, IS-IS
		0x8808, 0x8809, 0x8863, 0x888E, 0x88CC, // pause frames, LACP, PPPoE discovery, 802.1X, LLDP
		0x88F7, 0x8902, 0x8906, 0x8914, 0x8915: // PTP, CFM, FCoE and its set-up, RoCE
		return true
	}
	return false
}

// labelled reads past an MPLS label stack. Nothing says what follows it, and only IP can be recognised.
func (c *Contents) labelled(b []byte) error {
	for ; len(b) >= 4; b = b[4:] {
		if bottom := b[2]&1 != 0; bottom {
			return c.ip(b[4:])
		}
	}
	return encap.ErrShort
}

// llc reads an IEEE 802.2 header. Its other users, such as spanning tree and IS-IS, carry no IP.
func (c *Contents) llc(b []byte) error {
	const snap, bridgeTunnel = "\xAA\xAA\x03\x00\x00", 0xF8
	if len(b) < 8 || string(b[:5]) != snap || b[5] != 0 && b[5] != bridgeTunnel {
		return nil
	}
	if err := c.enter(Wrapper{Kind: "snap"}, encap.Payload{}); err != nil {
		return err
	}
	return c.typedAt(b, 6, 8)
}

func (c *Contents) pppoe(b []byte) error {
	if len(b) < 6 {
		return encap.ErrShort
	}
	if err := c.enter(Wrapper{Kind: "pppoe"}, encap.Payload{ID: uint32(be.Uint16(b[2:])), HasID: true}); err != nil {
		return err
	}
	return c.ppp(b[6:])
}

func (c *Contents) ppp(b []byte) error {
	const ipv4, ipv6, iso, mpls, firstControl = 0x21, 0x57, 0x23, 0x0281, 0x8000
	if len(b) >= 2 && (b[0] == 0x0F || b[0] == 0x8F) && b[1] == 0 { // Cisco HDLC
		return c.typedAt(b, 2, 4)
	}
	if len(b) >= 2 && b[0] == 0xFF && b[1] == 3 {
		b = b[2:]
	}
	if len(b) < 2 {
		return encap.ErrShort
	}
	protocol, rest := be.Uint16(b), b[2:]
	if b[0]&1 != 0 { // a compressed protocol field
		protocol, rest = uint16(b[0]), b[1:]
	}
	switch {
	case protocol == ipv4 || protocol == ipv6:
		return c.ip(rest)
	case protocol == mpls:
		return c.labelled(rest)
	case protocol == iso || protocol >= firstControl:
		return nil
	}
	return unknownError{"PPP protocol %#04x", protocol}
}
