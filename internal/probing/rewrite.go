package probing

import (
	"bytes"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
	"github.com/whichhop/whichhop/internal/token"
)

// compare finds the probe that q is a quote of, and how the two differ. Where a
// NAT has left other addresses or ports in it, only the nonce can vouch for it.
func (f *Flow) compare(q *quote) (probe *Probe, w Rewrite, ours bool) {
	p, wantPort := f.ledger.prober, f.target.Port()
	if p.Protocol == socket.ICMP {
		if request, _ := socket.EchoTypes(f.family()); q.transport[0] != request {
			return nil, w, false
		}
		wantPort = 0
	}
	if q.source != netip.AddrPortFrom(q.local, f.local.Port()) {
		w.Source = q.source
	}
	if !sameHost(q.destination.Addr(), f.target.Addr()) || q.destination.Port() != wantPort {
		w.Destination = q.destination
	}
	probe, ours, certain := f.identify(q.written)
	if p.Protocol == socket.TCP {
		// The sequence number holds only two bytes of the nonce, so one end must agree too.
		certain = !w.Source.IsValid() || !w.Destination.IsValid()
	}
	if !ours || w != (Rewrite{}) && !certain {
		return nil, Rewrite{}, false
	}
	w.Checksum = probe != nil && f.checksumChanged(probe, q)
	if sent := p.TrafficClass >> 2; sent != q.dscp {
		w.SentDSCP, w.QuotedDSCP = sent, q.dscp
	}
	return probe, w, true
}

// checksumChanged reports whether a quote is known to hold a checksum that the
// probe never had.
func (f *Flow) checksumChanged(probe *Probe, q *quote) bool {
	p, b := f.ledger.prober, q.transport
	sent, at := p.scratch[:0], 2
	if p.Protocol == socket.UDP {
		sent = be.AppendUint16(be.AppendUint16(sent, f.local.Port()), f.target.Port())
		sent, at = append(be.AppendUint16(sent, uint16(probe.Size-f.family().HeaderLen())), 0, 0), 6
	}
	sent = f.appendProbe(sent, probe)
	p.scratch = sent
	switch {
	case p.Protocol == socket.TCP:
		// A router that clamps the MSS changes the checksum too, and is no NAT.
		if at = 16; !bytes.HasPrefix(b[min(len(b), at+2):], sent[at+2:tcpHeaderLen]) {
			return false
		}
	case p.TokenKey != nil: // the token holds a time, which only the quote still knows
		copy(sent[headerLen:], q.written[:token.Size])
	}
	// Zero is what padding leaves where the quote ends before the checksum.
	if len(b) < at+2 || be.Uint16(b[at:]) == 0 {
		return false
	}
	checksum := func() uint16 {
		if p.Protocol == socket.ICMP && f.family() == icmpext.IPv4 {
			return icmpext.Checksum(sent)
		}
		return icmpext.PseudoChecksum(q.local, f.target.Addr(), p.Protocol.Number(f.family()), sent)
	}
	const zeros = 0xFFFF // in ones' complement, this is zero too
	quoted := be.Uint16(b[at:]) % zeros
	if clear(sent[at : at+2]); quoted == checksum()%zeros {
		return false
	}
	// With offload, as on veth and virtio, a UDP checksum stays unfinished for a
	// while, and holds only the sum of the pseudo-header.
	clear(sent)
	return p.Protocol != socket.UDP || quoted != ^checksum()%zeros
}
