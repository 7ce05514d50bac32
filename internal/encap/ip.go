package encap

import "github.com/whichhop/whichhop/icmpext"

// InIP returns the packet or Ethernet frame that directly follows the IP headers, as in
// IP in IP and SRv6. It reports false for any other protocol.
func InIP(outer *icmpext.Packet) (Payload, bool) {
	switch outer.Protocol {
	case ProtocolIPv4:
		return Payload{Type: TypeIPv4, Bytes: outer.Payload}, true
	case ProtocolIPv6:
		return Payload{Type: TypeIPv6, Bytes: outer.Payload}, true
	case ProtocolEthernet:
		return Payload{Type: TypeEthernet, Bytes: outer.Payload}, true
	}
	return Payload{}, false
}
