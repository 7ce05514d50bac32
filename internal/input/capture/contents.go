package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
)

// MaxDepth is how many wrappers a frame is searched through.
const MaxDepth = 8

var be, le = binary.BigEndian, binary.LittleEndian

var (
	errTooDeep = fmt.Errorf("it has more than %d wrappers", MaxDepth)
	errNotIP   = errors.New("what should be its IP header is not one")
)

// Wrapper is a tunnel, a mirror session or a framing that a packet was found in.
type Wrapper struct {
	Kind string `json:"kind"`
	// Source and Destination are those of the outer IP header, where there is one.
	Source      netip.Addr `json:"source,omitzero"`
	Destination netip.Addr `json:"destination,omitzero"`
	// ID is the VNI, key or session.
	ID *uint32 `json:"id,omitzero"`
}

// Contents is the innermost IP packet of a frame.
type Contents struct {
	// Bytes is nil for a frame of a protocol that carries no IP, such as ARP.
	Bytes   []byte
	Packet  icmpext.Packet
	Headers encap.Headers
	// Through lists the wrappers, outermost first.
	Through []Wrapper
	// MayBeCut is set where the capture, a mirror or a fragment may hold less than the packet that was sent.
	MayBeCut bool

	ids [MaxDepth]uint32 // what Through points to
}

// Open finds a frame's contents, which borrow from the frame. An error says why
// the frame is not understood, and so may hide anything.
func (c *Contents) Open(f *Frame) error {
	c.Bytes, c.Through, c.MayBeCut = nil, c.Through[:0], f.Cut
	switch f.Link {
	case linkPKTAP, linkPKTAPApple:
		return c.pktap(f.Data)
	case linkPPI:
		return c.ppi(f.Data)
	}
	return c.link(f.Link, f.Data)
}

// enter notes a wrapper, unless it lies too deep.
func (c *Contents) enter(w Wrapper, p encap.Payload) error {
	depth := len(c.Through)
	if depth == MaxDepth {
		return errTooDeep
	}
	if p.HasID {
		c.ids[depth], w.ID = p.ID, &c.ids[depth]
	}
	c.Through = append(c.Through, w)
	return nil
}
