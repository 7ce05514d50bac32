package netstate

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// Offsets in struct rtmsg.
const routeTypeAt, routeFlagsAt = 7, 8

// parse reads an RTM_NEWROUTE message. It returns the route's nexthop object
// where the message leaves the paths to that.
func (r *Route) parse(body []byte) (object uint32, err error) {
	if len(body) < unix.SizeofRtMsg {
		return 0, unix.EBADMSG
	}
	if body[routeTypeAt] != unix.RTN_UNICAST {
		return 0, ErrNotUnicast
	}
	*r = Route{Paths: r.Paths[:0], Offloaded: native.Uint32(body[routeFlagsAt:])&(unix.RTM_F_OFFLOAD|unix.RTNH_F_OFFLOAD) != 0}
	if r.addPath(Path{}, body[unix.SizeofRtMsg:]); len(r.Paths) > 0 {
		return 0, nil
	}
	const attrObject = 30 // RTA_NH_ID
	return nlattr.Uint32(nlattr.Find(body[unix.SizeofRtMsg:], attrObject)), nil
}

// addPath reads the attributes of a route, or of one of its next hops.
func (r *Route) addPath(p Path, b []byte) {
	var encapsulation []byte
	var encapsulationType uint16
	for kind, v, rest := nlattr.Next(b); v != nil; kind, v, rest = nlattr.Next(rest) {
		switch {
		case kind == unix.RTA_OIF && len(v) == 4:
			p.Link = native.Uint32(v)
		case kind == unix.RTA_GATEWAY:
			p.Gateway, _ = netip.AddrFromSlice(v)
		case kind == unix.RTA_VIA && len(v) > 2:
			p.Gateway, _ = netip.AddrFromSlice(v[2:])
		case kind == unix.RTA_PREFSRC:
			r.Source, _ = netip.AddrFromSlice(v)
		case kind == unix.RTA_ENCAP:
			encapsulation = v
		case kind == unix.RTA_ENCAP_TYPE && len(v) >= 2:
			encapsulationType = native.Uint16(v)
		case kind == unix.RTA_MULTIPATH:
			r.addPaths(v)
		}
	}
	p.readEncapsulation(encapsulationType, encapsulation)
	if p.Link != 0 {
		r.Paths = append(r.Paths, p)
	}
}

func (p *Path) readEncapsulation(kind uint16, encapsulation []byte) {
	p.Encapsulated = encapsulation != nil
	switch kind {
	case unix.LWTUNNEL_ENCAP_SEG6:
		p.readSegments(encapsulation)
	case unix.LWTUNNEL_ENCAP_IP, unix.LWTUNNEL_ENCAP_IP6:
		p.Far = farEndOf(encapsulation)
	}
}

// readSegments reads a mode and a routing header, whose list runs from last to first.
func (p *Path) readSegments(encapsulation []byte) {
	const lastEntry, list = 4 + 4, 4 + 8
	if _, v, _ := nlattr.Next(encapsulation); len(v) > list && len(v) >= list+16*(int(v[lastEntry])+1) {
		p.LastSegment = netip.AddrFrom16([16]byte(v[list:]))
		p.FirstSegment = netip.AddrFrom16([16]byte(v[list+16*int(v[lastEntry]):]))
	}
}

func (r *Route) addPaths(b []byte) {
	for len(b) >= unix.SizeofRtNexthop {
		n := int(native.Uint16(b))
		if n < unix.SizeofRtNexthop || n > len(b) {
			return
		}
		r.Offloaded = r.Offloaded || b[2]&unix.RTNH_F_OFFLOAD != 0
		if b[2]&unix.RTNH_F_DEAD == 0 {
			r.addPath(Path{Link: native.Uint32(b[4:])}, b[unix.SizeofRtNexthop:n])
		}
		b = b[n:]
	}
}
