package responder

import (
	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

// readIPinIP reads the packets of SRv6 too, which differ only in their extension headers.
func readIPinIP(outer *icmpext.Packet) (netstate.Marking, encap.Payload, error) {
	p, ok := encap.InIP(outer)
	if !ok {
		return netstate.Marking{}, p, encap.ErrForm
	}
	return netstate.Marking{Encapsulation: netstate.IPinIP}, p, nil
}
