package capture

import (
	"errors"
	"fmt"

	"github.com/whichhop/whichhop/internal/encap"
)

// LinkType is a LINKTYPE value of tcpdump.org's registry.
type LinkType uint32

// The link types that hex dumps can have. No file can name BareICMP.
const (
	Ethernet LinkType = 1
	RawIP    LinkType = 101
	BareICMP LinkType = 1 << 16
)

// The link types that name another in each frame. macOS writes PKTAP under a private number.
const linkPPI, linkPKTAP, linkPKTAPApple LinkType = 192, 258, 149

// UnknownLinkError is a frame whose link type cannot be read.
type UnknownLinkError LinkType

func (e UnknownLinkError) Error() string { return fmt.Sprintf("unknown link type %d", uint32(e)) }

var errLinkHeader = errors.New("its link-layer header is damaged, or of an unknown form")

func (c *Contents) link(link LinkType, b []byte) error {
	switch link {
	case Ethernet:
		return c.typedAt(b, 12, 14)
	case 113: // Linux cooked
		return c.typedAt(b, 14, 16)
	case 276: // Linux cooked, version 2
		return c.typedAt(b, 0, 20)
	case 104: // Cisco HDLC
		return c.typedAt(b, 2, 4)
	case 9, 50: // PPP, bare or in HDLC framing
		return c.ppp(b)
	case 0, 108: // BSD loopback, whose number for IPv6 differs by system
		return c.ip(b[min(4, len(b)):])
	case RawIP, 12, 14, 228, 229:
		return c.ip(b)
	case 105:
		return c.wireless(b)
	case 117:
		return c.pflog(b)
	case 178:
		return c.juniper(b)
	case 239:
		return c.nflog(b)
	}
	return UnknownLinkError(link)
}

// typedAt reads past a header of that size, which has an EtherType at that place.
func (c *Contents) typedAt(b []byte, at, size int) error {
	if len(b) < size {
		return encap.ErrShort
	}
	return c.typed(encap.Payload{Type: be.Uint16(b[at:]), Bytes: b[size:]})
}

// pktap reads the header that macOS puts on a capture of several interfaces.
func (c *Contents) pktap(b []byte) error {
	const least, holdsPacket = 12, 1
	if len(b) < least || le.Uint32(b) < least || uint64(le.Uint32(b)) > uint64(len(b)) {
		return errLinkHeader
	}
	if le.Uint32(b[4:]) != holdsPacket {
		return nil
	}
	return c.link(LinkType(le.Uint32(b[8:])), b[le.Uint32(b):])
}

// ppi reads a Per-Packet Information header.
func (c *Contents) ppi(b []byte) error {
	const least = 8
	if len(b) < least || b[0] != 0 || le.Uint16(b[2:]) < least || int(le.Uint16(b[2:])) > len(b) {
		return errLinkHeader
	}
	return c.link(LinkType(le.Uint32(b[4:])), b[le.Uint16(b[2:]):])
}

// pflog reads the log header of the BSD packet filter. Its length leaves out its padding.
func (c *Contents) pflog(b []byte) error {
	if len(b) == 0 || b[0] == 0 || len(b) < padded(int(b[0])) {
		return errLinkHeader
	}
	return c.ip(b[padded(int(b[0])):])
}

func padded(n int) int { return (n + 3) &^ 3 }

// juniper reads what Junos captures on an Ethernet interface. Packets that
// came up to the routing engine have lost their Ethernet header.
func (c *Contents) juniper(b []byte) error {
	const noEthernet, hasExtensions = 0x02, 0x80
	if len(b) < 6 || string(b[:3]) != "MGC" {
		return errLinkHeader
	}
	flags, size := b[3], 4
	if flags&hasExtensions != 0 {
		size += 2 + int(be.Uint16(b[4:]))
	}
	if len(b) < size+4 {
		return encap.ErrShort
	}
	if b = b[size:]; flags&noEthernet == 0 {
		return c.link(Ethernet, b)
	}
	switch protocol := b[0] | b[3]; protocol { // in the router's byte order
	case 2, 3, 6, 7:
		return c.ip(b[4:])
	case 4, 5, 8:
		return c.labelled(b[4:])
	case 10, 32, 33: // ISO, as for IS-IS
		return nil
	}
	return errLinkHeader
}

// nflog reads a message of Linux's netfilter log.
func (c *Contents) nflog(b []byte) error {
	const packetHeader, payload = 1, 9
	const familyIPv4, familyIPv6 = 2, 10
	c.MayBeCut = true // to the length that the rule asked for
	var etherType uint16
	for at := 4; at+4 <= len(b); {
		// Attributes have the byte order of the host that logged them. No type is over 255.
		size, kind := int(le.Uint16(b[at:])), b[at+2]
		if kind == 0 || kind == 0x80 { // the flag of a nested attribute
			size, kind = int(be.Uint16(b[at:])), b[at+3]
		}
		if size < 4 {
			break
		}
		switch value := b[at+4 : min(at+size, len(b))]; {
		case kind == packetHeader && len(value) >= 2:
			etherType = be.Uint16(value)
		case kind == payload && (b[0] == familyIPv4 || b[0] == familyIPv6):
			return c.ip(value)
		case kind == payload:
			return c.typed(encap.Payload{Type: etherType, Bytes: value})
		}
		at += padded(size)
	}
	return errors.New("its NFLOG message holds no packet")
}

// wireless reads an IEEE 802.11 frame, which is what PPI most often holds.
func (c *Contents) wireless(b []byte) error {
	const typeMask, data, noBody, hasQoS = 0x0C, 0x08, 0x40, 0x80 // in the first byte
	const fourAddresses, protected, hasControl = 0x03, 0x40, 0x80 // in the second
	const aggregate = 0x80                                        // in the QoS field
	if len(b) > 0 && (b[0]&typeMask != data || b[0]&noBody != 0) {
		return nil
	}
	if len(b) < 36 { // the longest header, and less than any that IP follows
		return encap.ErrShort
	}
	size, qos := 24, b[0]&hasQoS != 0
	if b[1]&fourAddresses == fourAddresses {
		size += 6
	}
	if b[1]&protected != 0 || qos && b[size]&aggregate != 0 {
		return errors.New("it is an encrypted or aggregated 802.11 frame")
	}
	if qos {
		size += 2
	}
	if qos && b[1]&hasControl != 0 {
		size += 4
	}
	return c.llc(b[size:])
}
