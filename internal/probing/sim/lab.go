package sim

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/whichhop/whichhop/internal/lab"
)

// FromLab returns the twin of a lab's network. It has no tunnels, and each router
// reveals to everyone what the first rule of its configuration does.
func FromLab(seed uint64, description *lab.Network) (*Network, error) {
	if len(description.Tunnels) > 0 {
		return nil, errors.New("the simulator has no tunnels")
	}
	n := New(seed)
	for _, spec := range description.Nodes {
		node := n.AddHost(spec.Name)
		node.Router = spec.Router
		for _, text := range spec.Loopback {
			address, _, _ := strings.Cut(text, "/")
			node.Loopback = append(node.Loopback, netip.MustParseAddr(address)) // the lab has checked it
		}
		if spec.Router && !spec.Plain {
			if err := node.Reveal.read(cmp.Or(spec.Serve, description.Serve)); err != nil {
				return nil, fmt.Errorf("node %s: %w", spec.Name, err)
			}
		}
	}
	for _, link := range description.Links {
		if a := join(n.plug(link.A), n.plug(link.B)); link.MTU != 0 {
			a.MTU, a.Peer.MTU = link.MTU, link.MTU
		}
	}
	for i, spec := range description.Nodes {
		for _, line := range spec.Routes {
			if err := n.Nodes[i].addRoute(line); err != nil {
				return nil, fmt.Errorf("node %s: route %q: %w", spec.Name, line, err)
			}
		}
	}
	return n, nil
}

func (r *Reveal) read(config string) error {
	var file struct{ Rule []struct{ Reveal []string } }
	if err := toml.Unmarshal([]byte(config), &file); err != nil || len(file.Rule) == 0 {
		return err
	}
	has := func(item string) bool { return slices.Contains(file.Rule[0].Reveal, item) }
	*r = Reveal{Node: has("node"), Incoming: has("incoming"), Outgoing: has("outgoing"), NextHop: has("next-hop"), Paths: has("multipath")}
	return nil
}

// plug adds the port "NODE INTERFACE [ADDRESS/BITS...]", with its connected routes.
func (n *Network) plug(end string) *Port {
	words := strings.Fields(end)
	port := n.Node(words[0]).addPort(words[1])
	for _, text := range words[2:] {
		prefix := netip.MustParsePrefix(text) // the lab has checked it
		port.Addresses = append(port.Addresses, prefix.Addr())
		port.Node.Routes = append(port.Node.Routes, Route{prefix.Masked(), []*Port{port}})
	}
	return port
}

// addRoute reads "PREFIX via ADDRESS [dev NAME] [via ...]".
func (node *Node) addRoute(line string) error {
	parts := strings.Split(line, " via ")
	var route Route
	for _, part := range parts[1:] {
		text, device, _ := strings.Cut(part, " dev ")
		gateway, err := netip.ParseAddr(text)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(node.Ports, func(p *Port) bool {
			return p.Name == device || device == "" && slices.Contains(node.ways(gateway), p)
		})
		if i < 0 {
			return errors.New("no port leads to the next hop")
		}
		route.Via, route.Prefix = append(route.Via, node.Ports[i]), netip.PrefixFrom(gateway, 0).Masked()
	}
	var err error
	if parts[0] != "default" {
		route.Prefix, err = netip.ParsePrefix(parts[0])
	}
	node.Routes = append(node.Routes, route)
	return err
}
