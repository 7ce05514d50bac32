package icmpext

import (
	"bytes"
	"net/netip"
)

// Query is the way in which PROBE identifies an interface: the C-Type of the
// interface identification object.
type Query uint8

// The kinds of query. Zero means that a request was too malformed to have one.
const (
	ByName Query = iota + 1
	ByIndex
	ByAddress
)

// Identification is the interface identification object, class 3. Query says
// which of the other fields apply.
type Identification struct {
	Query Query
	Name  []byte
	Index uint32
	// AFI is the IANA address family number of Address.
	AFI     uint16
	Address []byte
}

// IdentifyIP identifies an interface by an IP address.
func IdentifyIP(a netip.Addr) Identification {
	return Identification{Query: ByAddress, AFI: uint16(afi(a)), Address: a.AsSlice()}
}

// IdentifyMAC identifies an interface by a 48- or 64-bit MAC address.
func IdentifyMAC(mac []byte) Identification {
	if len(mac) == 8 {
		return Identification{Query: ByAddress, AFI: afiMAC64, Address: mac}
	}
	return Identification{Query: ByAddress, AFI: afiMAC48, Address: mac}
}

// IP returns the address if it is an IP address, and otherwise the zero Addr.
func (id Identification) IP() (a netip.Addr) {
	if id.AFI == afiIPv4 || id.AFI == afiIPv6 {
		a, _ = netip.AddrFromSlice(id.Address)
	}
	return a
}

// MAC returns the address if it is an IEEE 802 address, and otherwise nil.
func (id Identification) MAC() []byte {
	if id.AFI == afi802 || id.AFI == afiMAC48 || id.AFI == afiMAC64 {
		return id.Address
	}
	return nil
}

func (id *Identification) valid() bool {
	switch n := len(id.Address); {
	case id.Query == ByName:
		return len(id.Name) > 0 && len(id.Name) <= 0xFFF0
	case id.Query != ByAddress:
		return id.Query == ByIndex
	case id.AFI == afiIPv4:
		return n == 4
	case id.AFI == afiIPv6:
		return n == 16
	case id.MAC() != nil:
		return n == 6 && id.AFI != afiMAC64 || n == 8 && id.AFI != afiMAC48
	default:
		return n > 0 && n <= 0xFF
	}
}

// parse accepts a name without padding, because real clients send those.
func (id *Identification) parse(ctype uint8, b []byte) bool {
	switch Query(ctype) {
	case ByName:
		id.Query, id.Name = ByName, bytes.TrimRight(b, "\x00")
	case ByIndex:
		if id.Query = ByIndex; len(b) != 4 {
			return false
		}
		id.Index = be.Uint32(b)
	case ByAddress:
		if id.Query = ByAddress; len(b) < 4 || int(b[2]) > len(b)-4 {
			return false
		}
		id.AFI, id.Address = be.Uint16(b), b[4:4+int(b[2])]
	}
	return id.valid()
}

func (id *Identification) appendObject(b []byte) []byte {
	b, start := beginObject(b)
	switch id.Query {
	case ByName:
		b = append(b, id.Name...)
	case ByIndex:
		b = be.AppendUint32(b, id.Index)
	case ByAddress:
		b = append(append(be.AppendUint16(b, id.AFI), byte(len(id.Address)), 0), id.Address...)
	}
	return endObject(pad(b, start), start, classIdentification, uint8(id.Query))
}
