package responder

import (
	"encoding/binary"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/netstate"
)

// openVXLAN returns the packet inside a quoted one, if that is from one of this
// router's VXLAN tunnels.
func (r *Responder) openVXLAN(outer *icmpext.Packet) (inner []byte, err error) {
	const udp, headers, macs = 17, 8 + 8, 12
	b, be := outer.Payload, binary.BigEndian
	if outer.Protocol != udp || outer.LaterFragment {
		return nil, errNoTunnel
	}
	if len(b) < headers+macs+2 {
		return nil, errShortQuote
	}
	if !r.hasVXLAN(outer, be.Uint16(b[2:]), be.Uint32(b[12:])>>8) {
		return nil, errNoTunnel
	}
	for b = b[headers+macs:]; len(b) >= 2; b = b[min(4, len(b)):] {
		switch be.Uint16(b) {
		case 0x0800, 0x86DD:
			return b[2:], nil
		case 0x8100, 0x88A8: // a VLAN tag
		default:
			return nil, errInner
		}
	}
	return nil, errShortQuote
}

func (r *Responder) hasVXLAN(outer *icmpext.Packet, port uint16, vni uint32) bool {
	for _, l := range r.State.Links {
		if v := l.VXLAN; v != nil && v.Port == port && v.VNI == vni && r.reaches(l, outer) {
			return true
		}
	}
	return false
}

// reaches reports whether a tunnel runs between the packet's addresses. One in
// a VRF is passed over, since the reply could not be kept in that VRF.
func (r *Responder) reaches(l *netstate.Link, outer *icmpext.Packet) bool {
	if master := r.State.Links[l.Master]; l.InVRF || master != nil && master.InVRF {
		return false
	}
	return (!l.VXLAN.Local.IsValid() || l.VXLAN.Local == outer.Source) &&
		(l.VXLAN.Remote == outer.Destination || r.Routes.HasRemote(l.Index, outer.Destination))
}
