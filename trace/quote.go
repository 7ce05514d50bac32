package trace

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/token"
)

func (f *flow) ipProtocol() uint8 {
	switch f.protocol {
	case ICMP:
		return f.family().ICMP()
	case TCP:
		return protocolTCP
	}
	return protocolUDP
}

// readWholeError is readError for a message with its ICMP header and all of its
// quote, which came from one address to another, the local one.
func (f *flow) readWholeError(from, local netip.Addr, b []byte) *reply {
	family := f.family()
	if len(b) < headerLen+family.HeaderLen()+headerLen {
		return nil
	}
	var m icmpext.Message
	err := m.Parse(family, b, f.wire)
	if reason := m.Reason(); reason == icmpext.NotAnError || reason == icmpext.ReassemblyTimeout {
		return nil
	}
	for _, quoted := range readings(m.Quote, family) {
		if quoted.Protocol != f.ipProtocol() || quoted.LaterFragment || len(quoted.Payload) < headerLen {
			continue
		}
		if id, rewritten, ours := f.compare(quoted, local.WithZone("")); ours {
			r := errorReply(id, from, &m, err)
			r.responder.Rewritten = rewritten
			return r
		}
	}
	return nil
}

// readings returns the ways to read a quote. Routers misquote lengths, so the
// total length is never believed, and an IPv4 header is first taken to have no
// options, as it was sent.
func readings(quote []byte, family icmpext.Family) (all []icmpext.Packet) {
	if len(quote) < family.HeaderLen() || icmpext.Family(quote[0]>>4) != family {
		return nil
	}
	b, firstBytes := slices.Clone(quote), []byte{quote[0]}
	if family == icmpext.IPv4 {
		be.PutUint16(b[2:], 0xFFFF)
		firstBytes = slices.Compact([]byte{0x45, quote[0]})
	} else {
		be.PutUint16(b[4:], 0xFFFF)
	}
	for _, b[0] = range firstBytes {
		if p, ok := icmpext.ParsePacket(b); ok {
			all = append(all, p)
		}
	}
	return all
}

// compare finds the probe that p is a quote of, and how the two differ. Where a
// NAT has left other addresses or ports in it, only the nonce can vouch for it.
func (f *flow) compare(p icmpext.Packet, local netip.Addr) (id probeID, w Rewrite, ours bool) {
	b := p.Payload
	sourcePort, port, wantPort := be.Uint16(b), be.Uint16(b[2:]), f.target.Port()
	if f.protocol == ICMP {
		sourcePort, port, wantPort = be.Uint16(b[4:]), 0, 0
	}
	if p.Source != local || sourcePort != f.source.Port() {
		w.Source = netip.AddrPortFrom(p.Source, sourcePort)
	}
	if !sameHost(p.Destination, f.target.Addr()) || port != wantPort {
		w.Destination = netip.AddrPortFrom(p.Destination, port)
	}
	translated := w != Rewrite{}

	restored := slices.Clone(b)
	switch f.protocol {
	case ICMP:
		be.PutUint16(restored[4:], f.source.Port())
		id, ours = f.identify(restored)
		ours = ours && (!translated || len(b) >= headerLen+len(f.nonce) && [6]byte(b[headerLen:]) == f.nonce)
	case TCP:
		be.PutUint16(restored, f.source.Port())
		be.PutUint16(restored[2:], f.target.Port())
		id, ours = f.identify(restored)
		// The sequence number holds only two bytes of the nonce, so one end must agree too.
		ours = ours && (!w.Source.IsValid() || !w.Destination.IsValid())
	default:
		id, ours = f.identify(b[headerLen:])
		ours = ours && (!translated || id != anonymous)
	}
	if !ours {
		return 0, Rewrite{}, false
	}
	w.Checksum = f.checksumChanged(id, b, local)
	if sent, quoted := f.trafficClass>>2, p.TrafficClass>>2; sent != quoted {
		w.DSCP = DSCPChange{Sent: sent, Quoted: quoted}
	}
	return id, w, true
}

// checksumChanged reports whether b, the quote of a probe from its transport
// header on, is known to hold a checksum that the probe never had.
func (f *flow) checksumChanged(id probeID, b []byte, local netip.Addr) bool {
	sent, at := f.probe(id), 2
	switch {
	case f.protocol == TCP:
		// A router that clamps the MSS changes the checksum too, and is no NAT.
		if at = 16; !bytes.HasPrefix(b[min(len(b), at+2):], sent[at+2:]) {
			return false
		}
	case f.protocol == UDP && f.key != nil && id == anonymous:
		return false // the token holds a time, which only the quote still knows
	case f.protocol == UDP:
		if f.key != nil {
			copy(sent, b[headerLen:headerLen+token.Size])
		}
		header := be.AppendUint16(be.AppendUint16(nil, f.source.Port()), f.target.Port())
		sent, at = slices.Concat(be.AppendUint16(header, uint16(headerLen+len(sent))), []byte{0, 0}, sent), 6
	}
	// Zero is what padding leaves where the quote ends before the checksum.
	if len(b) < at+2 || be.Uint16(b[at:]) == 0 {
		return false
	}
	clear(sent[at : at+2])
	checksum := func(b []byte) uint16 { return icmpext.PseudoChecksum(local, f.target.Addr(), f.ipProtocol(), b) }
	if f.ipProtocol() == icmpext.IPv4.ICMP() {
		checksum = icmpext.Checksum
	}
	// With offload, as on veth and virtio, a UDP checksum stays unfinished for a
	// while, and holds only the sum of the pseudo-header.
	quoted, whole, unfinished := be.Uint16(b[at:]), checksum(sent), ^checksum(make([]byte, len(sent)))
	const zeros = 0xFFFF // in ones' complement, this is zero too
	return quoted%zeros != whole%zeros && (f.protocol != UDP || quoted%zeros != unfinished%zeros)
}
