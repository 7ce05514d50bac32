package responder

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

// IP protocol numbers.
const tcp, udp = 6, 17

// tunnelReaders has a reader for each encapsulation. It returns what a packet
// would carry if it were of that kind, and the marking of the device that made
// it. The error is [encap.ErrForm] for a packet that cannot be of that kind.
var tunnelReaders = [...]func(outer *icmpext.Packet) (netstate.Marking, encap.Payload, error){readVXLAN, readGENEVE, readGRE, readIPinIP}

// quoted is the tunnel's packet that an underlay error quotes.
type quoted struct {
	bytes []byte
	outer icmpext.Packet
	// underlay is the VRF that the error arrived in.
	underlay uint32
}

// entrance is how a quoted packet got into the underlay.
type entrance struct {
	// inner is nil until a way in has been found.
	inner []byte
	// overlays are the VRFs that it may have come from.
	overlays []uint32
	// toward is the address that the outer packet set out for.
	toward netip.Addr
	// relays is set where the kernel passes on "too big" by itself.
	relays bool
}

func (e *entrance) add(inner []byte, overlays ...uint32) {
	e.inner = inner
	for _, vrf := range overlays {
		if !slices.Contains(e.overlays, vrf) {
			e.overlays = append(e.overlays, vrf)
		}
	}
}

// entranceOf finds the tunnels of this router's that could have made a quoted packet.
func (r *Responder) entranceOf(q *quoted) (entrance, error) {
	e := entrance{toward: q.outer.Destination, overlays: r.overlays[:0]}
	if q.outer.LaterFragment {
		return e, errNoTunnel
	}
	why := errNoTunnel
	for _, read := range tunnelReaders {
		m, payload, err := read(&q.outer)
		if errors.Is(err, encap.ErrShort) {
			why = errShortQuote
		}
		if err != nil {
			continue
		}
		external := m
		external.ID, external.External = 0, true
		for _, devices := range [...][]*netstate.Link{r.State.TunnelsMarked(m), r.State.TunnelsMarked(external)} {
			for _, l := range devices {
				if fault := r.enterDevice(&e, q, l, payload); fault != "" {
					why = fault
				}
			}
		}
	}
	if fault := r.enterSRv6(&e, q); fault != "" {
		why = fault
	}
	if r.overlays = e.overlays; e.inner == nil {
		return e, why
	}
	return e, nil
}

// enterDevice adds the overlays from which a device would send the quoted packet.
func (r *Responder) enterDevice(e *entrance, q *quoted, l *netstate.Link, payload encap.Payload) Refusal {
	t := l.Tunnel
	if r.vrfOf(t.Lower) != q.underlay {
		return ""
	}
	inner, fault := packetIn(payload)
	if fault != "" {
		return fault
	}
	if t.External {
		r.enterByRoute(e, q, l, payload, inner)
	}
	if t.Local.IsValid() && t.Local != q.outer.Source {
		return ""
	}
	fixed := !t.External && t.Remote == q.outer.Destination
	if !fixed && !r.forwardsTo(l, payload, q.outer.Destination) {
		return ""
	}
	overlays := t.Tenants[payload.ID]
	if len(overlays) == 0 && !t.External {
		overlays = t.Overlays
	}
	e.add(inner, overlays...)
	e.relays = t.Encapsulation == netstate.IPinIP && q.outer.Source.Is6()
	return ""
}

// enterByRoute adds the VRFs whose route for the inner packet gives an external
// device the quoted ID and far end. Those tell tenants with one prefix apart.
func (r *Responder) enterByRoute(e *entrance, q *quoted, l *netstate.Link, payload encap.Payload, inner []byte) {
	r.eachPath(inner, func(vrf uint32, path *netstate.Path) {
		out := r.State.Links[path.Link]
		if path.Far.Address == q.outer.Destination && (!payload.HasID || path.Far.ID == payload.ID) &&
			out != nil && (out == l || slices.Contains(out.Members, l.Index)) {
			e.add(inner, vrf)
		}
	})
}

// eachPath visits the paths that every VRF has to a packet's destination.
func (r *Responder) eachPath(packet []byte, visit func(vrf uint32, path *netstate.Path)) {
	p, _ := icmpext.ParsePacket(packet)
	look := func(vrf uint32) {
		r.query = netstate.Query{Packet: icmpext.Packet{Destination: p.Destination}, VRF: vrf}
		route, err := r.Routes.Match(&r.query)
		for i := 0; err == nil && i < len(route.Paths); i++ {
			visit(vrf, &route.Paths[i])
		}
	}
	look(0)
	for _, vrf := range r.State.VRFs {
		look(vrf)
	}
}

// packetIn returns the IP packet in a tunnel's payload, if its header is there.
func packetIn(payload encap.Payload) ([]byte, Refusal) {
	payload, err := payload.Untagged()
	if err == nil && !payload.IsIP() {
		return nil, errInner
	}
	if _, whole := icmpext.ParsePacket(payload.Bytes); err != nil || !whole {
		return nil, errShortQuote
	}
	return payload.Bytes, ""
}

// readUDP reads a tunnel that runs over UDP, on any port.
func readUDP(outer *icmpext.Packet, kind netstate.Encapsulation, header func([]byte) (encap.Payload, error)) (m netstate.Marking, p encap.Payload, err error) {
	if outer.Protocol != udp {
		return m, p, encap.ErrForm
	}
	port, data, err := encap.UDP(outer.Payload)
	if err == nil {
		p, err = header(data)
	}
	return netstate.Marking{Encapsulation: kind, ID: p.ID, Port: port}, p, err
}
