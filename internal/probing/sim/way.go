package sim

import "github.com/whichhop/whichhop/internal/probing/socket"

// Way returns the ports that a flow from the first node leaves by on its way to a
// host, and those that the answers leave by, whatever their faults.
func (n *Network) Way(host *Node, ipv4 bool, sourcePort, port uint16) (there, back []*Port) {
	walk := func(from, to *Node, sourcePort, port uint16) (ports []*Port) {
		p := &packet{from: from.Address(ipv4), to: to.Address(ipv4), protocol: socket.TCP, data: be.AppendUint16(be.AppendUint16(nil, sourcePort), port)}
		for out := n.choose(from, p); out != nil && out.Node != to && len(ports) < 255; out = n.choose(out.Peer.Node, p) {
			ports = append(ports, out)
		}
		return ports
	}
	return walk(n.Nodes[0], host, sourcePort, port), walk(host, n.Nodes[0], port, sourcePort)
}
