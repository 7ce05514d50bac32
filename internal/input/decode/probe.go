package decode

import (
	"hash/crc32"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
)

// maxRequests bounds the requests remembered for pairing.
const maxRequests = 1 << 15

type exchange struct {
	asker, proxy netip.Addr
	id           uint16
	sequence     uint8
	// network is the innermost wrapper's ID: tenants may use the same addresses.
	network uint32
}

func (d *Decoder) exchange(asker, proxy netip.Addr, id uint16, sequence uint8) exchange {
	e := exchange{asker: asker, proxy: proxy, id: id, sequence: sequence}
	if through := d.contents.Through; len(through) > 0 && through[len(through)-1].ID != nil {
		e.network = *through[len(through)-1].ID
	}
	return e
}

type request struct {
	local, malformed, truncated bool
	echo                        uint32 // a checksum of what the reply must copy
}

func unicast(a netip.Addr) bool {
	return !a.IsValid() || a.IsGlobalUnicast() || a.IsLinkLocalUnicast() || a.IsLoopback()
}

func (d *Decoder) probeRequest() {
	r, p, ends := &d.record, &d.contents.Packet, &d.contents.Headers
	b := p.Payload
	var q icmpext.ProbeRequest
	err := q.Parse(r.Family, b)
	if r.addParsed(err); len(b) < 8 {
		return
	}
	r.Probe = &Probe{ID: q.ID, Sequence: q.Sequence, Local: new(q.Local)}
	r.Probe.identify(&q.Interface)
	r.note(b[1] != 0, "reserved", 1, probe+"2", "the request's code is not 0")
	r.note(b[7]&^1 != 0, "reserved", 7, probe+"2", "the request's reserved bits are not zero")
	r.note(err == nil && (len(b)-len(q.Data))%4 != 0, "probe-unpadded", 12, probe+"2.1", "the name or address is not padded to a multiple of 4 bytes")
	if !unicast(p.Source) || !unicast(p.Destination) {
		r.refuse("probe-not-unicast", 0, probe+"4", "the request's source or destination is not unicast")
	}
	if d.requests == nil || len(d.requests) == maxRequests {
		d.requests = map[exchange]request{}
	}
	d.requests[d.exchange(ends.Origin, ends.Final, q.ID, q.Sequence)] = request{q.Local, err != nil, r.Truncated, crc32.ChecksumIEEE(b[8:])}
}

func (d *Decoder) probeReply() {
	r, p, ends := &d.record, &d.contents.Packet, &d.contents.Headers
	header, b := d.contents.Bytes, p.Payload
	var a icmpext.ProbeReply
	if r.addParsed(a.Parse(r.Family, b)); len(b) < 8 {
		return
	}
	r.Probe = &Probe{ID: a.ID, Sequence: a.Sequence, Status: &Status{a.Active, a.IPv4, a.IPv6, a.State}}
	var echoed icmpext.ProbeRequest
	_ = echoed.Parse(r.Family, slices.Concat([]byte{r.Family.ProbeRequestType()}, b[1:])) // its faults are the request's
	r.Probe.identify(&echoed.Interface)

	status := b[7]
	r.note(status&0x18 != 0, "reserved", 7, probe+"3", "the reply's reserved bits are not zero")
	r.note(a.Code != icmpext.NoError && status&0xE7 != 0, "probe-status", 7, probe+"3", "the reply has both an error code and a status")
	r.note(status&4 == 0 && status&3 != 0, "probe-status", 7, probe+"3", "the 4-bit or the 6-bit is set without the A-bit")
	r.note(r.Family == icmpext.IPv4 && header != nil && header[6]&0x40 == 0, "probe-header", 0, probe+"4", "the reply lacks Don't Fragment")
	r.note(p.TrafficClass>>2 != 0, "probe-header", 0, probe+"4", "the reply's DiffServ codepoint is not CS0")

	q, paired := d.requests[d.exchange(ends.Final, ends.Origin, a.ID, a.Sequence)]
	if !paired {
		return
	}
	r.Probe.Local = new(q.local)
	r.note(q.local && a.State != 0 || !q.local && a.Active, "probe-status", 7, probe+"3", "the status does not suit the request's L-bit")
	r.note(q.local && a.Code == icmpext.NoSuchTableEntry || !q.local && a.Code == icmpext.NoSuchInterface, "probe-code", 1, probe+"4.1", "the code does not suit the request's L-bit")
	if !q.truncated {
		r.note(q.malformed != (a.Code == icmpext.MalformedQuery), "probe-code", 1, probe+"4.1", "code 1 is for malformed requests, and for all of them")
		r.note(q.echo != crc32.ChecksumIEEE(a.Echo), "probe-echo", 8, probe+"4", "the reply does not copy the request's extension and data")
	}
}
