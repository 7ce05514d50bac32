// Package encap reads the headers of tunnels, one layer at a time. The capture
// decoder and the daemon share it. Its results borrow from its input.
package encap

import (
	"encoding/binary"
	"errors"
)

var be = binary.BigEndian

var (
	// ErrShort means that the bytes end inside a header.
	ErrShort = errors.New("it ends inside a header")
	// ErrForm means that a header has a version, a flag or a payload that is not read here.
	ErrForm = errors.New("it has a tunnel header of an unknown form")
)

// EtherTypes.
const (
	TypeIPv4     = 0x0800
	TypeIPv6     = 0x86DD
	TypeMPLS     = 0x8847
	TypeEthernet = 0x6558
)

// IP protocol numbers.
const (
	ProtocolIPv4     = 4
	ProtocolUDP      = 17
	ProtocolIPv6     = 41
	ProtocolGRE      = 47
	ProtocolEthernet = 143
)

// Payload is what a header carries.
type Payload struct {
	// Type is the EtherType of Bytes.
	Type  uint16
	Bytes []byte
	// ID is the header's VNI, key or session, where HasID is set.
	ID    uint32
	HasID bool
}

// IsIP reports whether the payload is an IPv4 or IPv6 packet.
func (p Payload) IsIP() bool { return p.Type == TypeIPv4 || p.Type == TypeIPv6 }

// after returns p with the bytes that follow a header of that size.
func (p Payload) after(b []byte, size int) (Payload, error) {
	if len(b) < size {
		return p, ErrShort
	}
	p.Bytes = b[size:]
	return p, nil
}

// UDP returns a datagram's destination port and data.
func UDP(b []byte) (port uint16, data []byte, err error) {
	if len(b) < 8 {
		return 0, nil, ErrShort
	}
	return be.Uint16(b[2:]), b[8:], nil
}
