package lab

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// AddTiers adds the hosts a (10.1.0.1, fd00:1::1) and f (10.2.0.2, fd00:2::2),
// and tiers of routers between them, each cabled to every router of the next.
// The first and the last tier have one router. Replies take the first way back.
func (n *Network) AddTiers(tiers [][]string) {
	nodes := map[string]*NodeSpec{}
	tiers = slices.Concat([][]string{{"a"}}, tiers, [][]string{{"f"}})
	for i, tier := range tiers {
		for _, name := range tier {
			nodes[name] = &NodeSpec{Name: name, Router: i > 0 && i < len(tiers)-1}
		}
	}
	ports, subnet := map[string]int{}, 2
	end := func(name string, subnet, host int) string {
		ports[name]++
		if slices.Contains(n.Gone, name) {
			return fmt.Sprintf("%s swp%d", name, ports[name])
		}
		device := fmt.Sprint("swp", ports[name])
		if !nodes[name].Router {
			device = "eth0"
		}
		return fmt.Sprintf("%s %s 10.%d.0.%d/24 fd00:%[3]d::%[4]d/64", name, device, subnet, host)
	}
	for i, tier := range tiers[:len(tiers)-1] {
		for j, name := range tier {
			var via4, via6 strings.Builder
			for _, next := range tiers[i+1] {
				id := 1
				if next == "f" {
					id = 2
				} else if name != "a" {
					subnet++
					id = subnet
				}
				n.Links = append(n.Links, LinkSpec{A: end(name, id, 1), B: end(next, id, 2)})
				fmt.Fprintf(&via4, " via 10.%d.0.2", id)
				fmt.Fprintf(&via6, " via fd00:%d::2", id)
				if j == 0 && i > 0 {
					nodes[next].Routes = append(nodes[next].Routes, fmt.Sprintf("10.1.0.0/24 via 10.%d.0.1", id), fmt.Sprintf("fd00:1::/64 via fd00:%d::1", id))
				}
			}
			if i < len(tiers)-2 {
				nodes[name].Routes = append(nodes[name].Routes, "10.2.0.0/24"+via4.String(), "fd00:2::/64"+via6.String())
			}
		}
	}
	for _, name := range slices.Concat(tiers...) {
		if slices.Contains(n.Gone, name) {
			*nodes[name] = NodeSpec{Name: name}
		}
		n.Nodes = append(n.Nodes, *nodes[name])
	}
}

// maxTierLinks is how many of the subnets 10.N.0.0/24 the hosts leave for cables between tiers.
const maxTierLinks = 253

// expandTiers adds the tiers of a description. A node that has the name of one
// of theirs adds its settings to that one.
func (n *Network) expandTiers() error {
	if err := n.checkTiers(); err != nil || len(n.Tiers) == 0 {
		return err
	}
	own := n.Nodes
	n.Nodes = nil
	n.AddTiers(n.Tiers)
	made := len(n.Nodes)
	for _, node := range own {
		i := slices.IndexFunc(n.Nodes[:made], func(s NodeSpec) bool { return s.Name == node.Name })
		if i < 0 {
			n.Nodes = append(n.Nodes, node)
			continue
		}
		node.Router = node.Router || n.Nodes[i].Router
		node.Routes = append(n.Nodes[i].Routes, node.Routes...)
		n.Nodes[i] = node
	}
	return nil
}

func (n *Network) checkTiers() error {
	links := 0
	for i, tier := range n.Tiers {
		switch {
		case len(tier) == 0:
			return fmt.Errorf("tiers: tier %d is empty", i+1)
		case len(tier) > 1 && (i == 0 || i == len(n.Tiers)-1):
			return errors.New("tiers: the first and the last tier must each have one router, since a host has one cable")
		case slices.Contains(tier, "a") || slices.Contains(tier, "f"):
			return errors.New(`tiers: "a" and "f" are the hosts at the two ends: give the routers other names`)
		case i > 0:
			links += len(tier) * len(n.Tiers[i-1])
		}
	}
	if links > maxTierLinks {
		return fmt.Errorf("tiers: there are %d cables between them; the limit is %d", links, maxTierLinks)
	}
	routers := slices.Concat(n.Tiers...)
	for _, name := range n.Gone {
		if !slices.Contains(routers, name) {
			return fmt.Errorf("gone: no router of the tiers is called %.70q", name)
		}
	}
	return nil
}
