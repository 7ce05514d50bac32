package responder

import (
	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

func readGRE(outer *icmpext.Packet) (netstate.Marking, encap.Payload, error) {
	if outer.Protocol != encap.ProtocolGRE {
		return netstate.Marking{}, encap.Payload{}, encap.ErrForm
	}
	p, err := encap.GRE(outer.Payload)
	m := netstate.Marking{Encapsulation: netstate.GRE, ID: p.ID}
	if p.Type == encap.TypeEthernet {
		m.Encapsulation = netstate.GRETAP
	}
	return m, p, err
}
