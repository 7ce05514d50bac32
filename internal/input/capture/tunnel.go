package capture

import (
	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/encap"
)

// ip reads an IP packet, and goes on into it if it is a tunnel's.
func (c *Contents) ip(b []byte) error {
	p, ok := &c.Packet, false
	if *p, ok = icmpext.ParsePacket(b); !ok && len(b) < icmpext.IPv6.HeaderLen() {
		return encap.ErrShort
	} else if !ok {
		return errNotIP
	}
	c.Headers = encap.HeadersOf(b, p)
	kind, inner, err := tunnelOf(p, c.Headers.Segmented)
	if err != nil {
		return err
	}
	if kind == "" {
		c.Bytes = b
		return nil
	}
	// A switch may mirror only the start of each frame, and does not always say so.
	c.MayBeCut = c.MayBeCut || c.Headers.MoreFragments || kind == "erspan"
	if err := c.enter(Wrapper{Kind: kind, Source: p.Source, Destination: p.Destination}, inner); err != nil {
		return err
	}
	return c.typed(inner)
}

// tunnelOf returns no kind for a packet that is not a tunnel's.
func tunnelOf(p *icmpext.Packet, segmented bool) (kind string, inner encap.Payload, err error) {
	const hopByHop, routing, fragment, destination = 0, 43, 44, 60
	const esp, authentication, etherIP, compressed, l2tp, mpls = 50, 51, 97, 108, 115, 137
	if p.LaterFragment {
		return "", inner, nil
	}
	if inner, ok := encap.InIP(p); ok && (segmented || inner.Type == encap.TypeEthernet) {
		return "srv6", inner, nil
	} else if ok {
		return "ip-in-ip", inner, nil
	}
	switch p.Protocol {
	case encap.ProtocolUDP:
		return udpTunnelOf(p.Payload)
	case encap.ProtocolGRE:
		if inner, err = encap.GRE(p.Payload); !inner.IsERSPAN() {
			return "gre", inner, err
		}
		inner, err = encap.ERSPAN(p.Payload)
		return "erspan", inner, err
	case hopByHop, routing, fragment, destination:
		err = encap.ErrShort
	case esp, authentication, etherIP, compressed, l2tp, mpls:
		err = unknownError{"IP protocol %d", uint16(p.Protocol)}
	}
	return "", inner, err
}

func udpTunnelOf(datagram []byte) (kind string, inner encap.Payload, err error) {
	const l2tp, gtp, esp, gre, mpls = 1701, 2152, 4500, 4754, 6635
	port, data, err := encap.UDP(datagram)
	switch port {
	case encap.PortVXLAN, encap.PortVXLANLinux, encap.PortVXLANGPE:
		inner, err = encap.VXLAN(data)
		return "vxlan", inner, err
	case encap.PortGENEVE:
		inner, err = encap.GENEVE(data)
		return "geneve", inner, err
	case l2tp, gtp, esp, gre, mpls:
		err = unknownError{"a tunnel on UDP port %d", port}
	}
	return "", inner, err
}
