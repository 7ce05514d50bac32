package trace

import (
	"crypto/rand"
	"net/netip"

	"github.com/whichhop/whichhop/internal/token"
)

// tag is the start of a nonce: as much as every kind of probe carries.
type tag [2]byte

// sharedSocket carries one flow to each of many targets. It only picks the flow
// that a reply may be for, and leaves the judging to that flow.
type sharedSocket struct {
	*socket
	key       socketKey
	byAddress map[netip.Addr]*sharedFlow
	byTag     map[tag]*sharedFlow
}

// join gives a flow its nonce, and lets its replies through.
func (s *sharedSocket) join(f *sharedFlow) {
	for nonce := f.flow.nonce[:]; ; {
		_, _ = rand.Read(nonce) // never fails
		nonce[0] |= 1           // so that it cannot pass for padding
		if s.byTag[tag(nonce)] == nil {
			s.byTag[tag(nonce)], s.byAddress[f.flow.target.Addr().WithZone("")] = f, f
			return
		}
	}
}

func (s *sharedSocket) leave(f *sharedFlow) {
	delete(s.byTag, tag(f.flow.nonce[:]))
	delete(s.byAddress, f.flow.target.Addr().WithZone(""))
}

// deliver takes a message from the socket. peer is the sender of an answer, or
// the quoted destination of an error.
func (s *sharedSocket) deliver(peer netip.AddrPort, data, control []byte, isError bool) {
	f := s.byAddress[peer.Addr().WithZone("")]
	if f == nil {
		return
	}
	at, extended := s.readControl(control)
	if !isError {
		f.deliver(f.flow.readAnswer(peer, s.transport(data)), at)
	} else if e, ok := parseExtendedError(extended); ok {
		e.to, e.tail = peer, data
		f.deliver(f.flow.readError(e), at)
	}
}

// deliverWhole takes a message from the listener.
func (s *sharedSocket) deliverWhole(from netip.Addr, message, control []byte) {
	message, local, ok := overheard(s.flow.family(), message, control)
	if !ok {
		return
	}
	for _, quoted := range readings(message[min(len(message), headerLen):], s.flow.family()) {
		// A NAT may have left another destination in the quote, or the quote may
		// end before the tag.
		for _, f := range [...]*sharedFlow{s.byAddress[quoted.Destination], s.byTag[s.tagOf(quoted.Payload)]} {
			if f == nil {
				continue
			}
			if r := f.flow.readWholeError(from, local, message); r != nil {
				at, _ := s.readControl(control)
				f.deliver(r, at)
				return
			}
		}
	}
}

// tagOf reads a probe from its transport header on. No flow has the zero tag.
func (s *sharedSocket) tagOf(probe []byte) (t tag) {
	at := headerLen
	if s.flow.protocol == TCP {
		at = 4
	} else if s.flow.key != nil {
		at += token.Size
	}
	copy(t[:], probe[min(len(probe), at):])
	return t
}
