package capture

import "encoding/binary"

// LinkType is a LINKTYPE value of tcpdump.org's registry.
type LinkType uint32

// The link types that hex dumps can have. No file can name BareICMP.
const (
	Ethernet LinkType = 1
	RawIP    LinkType = 101
	BareICMP LinkType = 1 << 16
)

const (
	etherIPv4, etherIPv6, etherMPLS = 0x0800, 0x86DD, 0x8847
	pppIPv4, pppIPv6, pppMPLS       = 0x21, 0x57, 0x0281
)

// IP returns the frame's IP packet, or nil if it holds something else. known is
// false for a link type that cannot be read.
func (f *Frame) IP() (packet []byte, known bool) {
	b := f.Data
	switch f.Link {
	case Ethernet:
		return typed(b, 12, 14), true
	case 113: // Linux cooked
		return typed(b, 14, 16), true
	case 276: // Linux cooked, version 2
		return typed(b, 0, 20), true
	case 104: // Cisco HDLC
		return typed(b, 2, 4), true
	case 9, 50: // PPP, bare or in HDLC framing
		return ppp(b), true
	case 0, 108: // BSD loopback, whose number for IPv6 differs by system
		return b[min(4, len(b)):], true
	case RawIP, 12, 14, 228, 229:
		return b, true
	}
	return nil, false
}

// typed reads past a header of that size, which has an EtherType at that place.
func typed(b []byte, at, size int) []byte {
	for len(b) >= size {
		kind := binary.BigEndian.Uint16(b[at:])
		switch b = b[size:]; kind {
		case etherIPv4, etherIPv6:
			return b
		case etherMPLS, etherMPLS + 1:
			return labelled(b)
		case 0x8100, 0x88A8, 0x9100: // a VLAN tag
			at, size = 2, 4
		default:
			return nil
		}
	}
	return nil
}

func labelled(b []byte) []byte {
	for ; len(b) >= 4; b = b[4:] {
		if b[2]&1 != 0 {
			return b[4:]
		}
	}
	return nil
}

func ppp(b []byte) []byte {
	if len(b) >= 2 && (b[0] == 0x0F || b[0] == 0x8F) && b[1] == 0 {
		return typed(b, 2, 4)
	}
	if len(b) >= 2 && b[0] == 0xFF && b[1] == 3 {
		b = b[2:]
	}
	if len(b) < 2 {
		return nil
	}
	protocol, rest := binary.BigEndian.Uint16(b), b[2:]
	if b[0]&1 != 0 { // a compressed protocol field
		protocol, rest = uint16(b[0]), b[1:]
	}
	switch protocol {
	case pppIPv4, pppIPv6:
		return rest
	case pppMPLS:
		return labelled(rest)
	}
	return nil
}
