package responder

import (
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

// Remotes is the forwarding databases of VXLAN devices. See [netstate.Remotes].
type Remotes interface {
	Sends(l *netstate.Link, vni uint32, mac []byte, to netip.Addr) bool
}

func readVXLAN(outer *icmpext.Packet) (netstate.Marking, encap.Payload, error) {
	return readUDP(outer, netstate.VXLAN, encap.VXLAN)
}

// forwardsTo reports whether a device has a forwarding database that sends a whole frame to a remote.
func (r *Responder) forwardsTo(l *netstate.Link, frame encap.Payload, remote netip.Addr) bool {
	return l.Tunnel.Encapsulation == netstate.VXLAN && frame.Type == encap.TypeEthernet && r.Remotes.Sends(l, frame.ID, frame.Bytes[:6], remote)
}
