package responder

import (
	"hash/maphash"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// sightingLife outlasts the three seconds in which the kernel gives up on a neighbour.
const sightingLife = 5 * time.Second

// sighting is where one packet was seen. An error about the packet does not
// say which interfaces it crossed, and neither IP hook sees a bond's member.
type sighting struct {
	identity                         uint64
	at                               time.Time
	member, arrival, departure, mark uint32
	ttl                              uint8
	stage                            stage
	// markKnown is set once the packet has been seen just as it was routed.
	markKnown bool
}

// stage is where the last note was made, in the order that a packet comes there.
type stage uint8

const (
	onMember stage = iota + 1
	entered
	arrived
	departed
)

// sightings has a fixed size: a packet that is crowded out is only unknown.
type sightings [8192]sighting

var seed = maphash.MakeSeed()

// identityOf leaves out what changes in a router: the TTL and the checksums.
func identityOf(raw []byte, p *icmpext.Packet) uint64 {
	var id struct {
		source, destination [16]byte
		header              [6]byte // the length, and the identification or flow label
		protocol            uint8
		payload             [32]byte
	}
	id.source, id.destination, id.protocol = p.Source.As16(), p.Destination.As16(), p.Protocol
	copy(id.header[:], raw)
	id.header[0], id.header[1] = 0, id.header[1]&0x0F
	if p.Source.Is4() {
		id.header[1] = 0
	}
	copy(id.payload[:], p.Payload)
	switch p.Protocol {
	case udp:
		clear(id.payload[6:8])
	case tcp:
		clear(id.payload[16:])
	}
	return maphash.Comparable(seed, id)
}

// slot returns the place for a packet, emptied unless it is about that packet.
func (s *sightings) slot(raw []byte, p *icmpext.Packet) *sighting {
	identity, now := identityOf(raw, p), time.Now()
	slot := &s[identity%uint64(len(s))]
	if slot.identity != identity || now.Sub(slot.at) > sightingLife {
		*slot = sighting{identity: identity, at: now}
	}
	return slot
}

// take returns what is known of a packet that has come to its end. The rules
// may have raised its TTL by one.
func (s *sightings) take(raw []byte, p *icmpext.Packet) (seen sighting) {
	slot := s.slot(raw, p)
	if int(p.TTL) <= int(slot.ttl)+1 {
		seen = *slot
	}
	*slot = sighting{}
	return seen
}

// Note remembers where a packet was, in case it causes an error.
func (r *Responder) Note(t *Taken) {
	p, ok := icmpext.ParsePacket(t.Bytes)
	if !ok {
		return
	}
	s, link, now := r.sightings.slot(t.Bytes, &p), r.State.Links[t.Arrival], entered
	switch {
	case t.Kind == Departed:
		now = departed
	case t.Kind == Arrived:
		now = arrived
	case link != nil && link.Bundle != 0:
		now = onMember
	}
	// A note that is out of turn is about another packet that looks the same.
	if now < s.stage || now == s.stage && (now != entered || s.arrival != t.Arrival) {
		*s = sighting{identity: s.identity}
	}
	s.stage, s.at = now, time.Now()
	switch now {
	case onMember:
		s.member, s.ttl = t.Arrival, p.TTL
	case entered:
		if s.ttl = p.TTL; link != nil && !link.Carries { // or else it may be for a link on this one
			s.arrival = t.Arrival
		}
	case arrived:
		s.arrival, s.ttl = r.arrivalOf(t), p.TTL
		s.mark, s.markKnown = t.Mark, true
	case departed:
		if s.departure = t.Departure; s.arrival == 0 && s.ttl != 0 {
			s.arrival = t.Arrival
		}
	}
}

// arrivalOf returns zero where the prerouting hook may have named the wrong interface.
func (r *Responder) arrivalOf(t *Taken) uint32 {
	if l := r.State.Links[t.Arrival]; t.InBridge && l != nil && l.Carries {
		return 0
	}
	return t.Arrival
}
