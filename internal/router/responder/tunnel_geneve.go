package responder

import (
	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

func readGENEVE(outer *icmpext.Packet) (netstate.Marking, encap.Payload, error) {
	return readUDP(outer, netstate.GENEVE, encap.GENEVE)
}
