package trace

import (
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// Graph is every path that a multipath trace found.
type Graph struct {
	// Complete is set only when every router listed its paths, each was followed,
	// and no flow was left in doubt.
	Complete bool   `json:"complete"`
	Nodes    []Node `json:"nodes"`
	Links    []Link `json:"links"`
}

// Node is a router or the target, at one distance. Without a node object each
// address of a router is a node of its own.
type Node struct {
	ID        string       `json:"id"`
	TTL       int          `json:"ttl"`
	Name      string       `json:"name,omitzero"`
	Addresses []netip.Addr `json:"addresses"`
	// NodeAddress is the one that the router gives in its node object. Addresses
	// are those that it answered from, which other routers may share.
	NodeAddress netip.Addr `json:"node_address,omitzero"`
	// Underlay is set for a router beneath a tunnel. The name and addresses are
	// then the head-end's.
	Underlay icmpext.Node `json:"underlay,omitzero"`
}

// Label returns the node's underlay router, or what it calls itself, or else its first address.
func (n Node) Label() string {
	if n.Underlay != (icmpext.Node{}) {
		return "underlay " + nodeLabel(n.Underlay)
	}
	if n.Name != "" {
		return n.Name
	}
	return identity.Router{Node: icmpext.Node{Address: n.NodeAddress}, Addresses: n.Addresses}.Label()
}

// Link is one way out of a node.
type Link struct {
	From string `json:"from"`
	// To is empty when nothing answered behind the link.
	To       string            `json:"to,omitzero"`
	Outgoing icmpext.Interface `json:"outgoing,omitzero"`
	// Incoming is the interface of To that the link ends on.
	Incoming icmpext.Interface `json:"incoming,omitzero"`
	NextHop  netip.Addr        `json:"next_hop,omitzero"`
	State    icmpext.State     `json:"state,omitzero"`
	// NotFollowed is set for a listed path that no probe was seen to take.
	NotFollowed bool `json:"not_followed,omitzero"`
}

// Dead reports whether nothing answered behind the link, and its router cannot
// resolve the next hop.
func (l Link) Dead() bool { return l.To == "" && unresolved(l.State) }

func unresolved(s icmpext.State) bool {
	return s == icmpext.StateFailed || s == icmpext.StateIncomplete
}

// Node returns the node with an ID, or the zero Node.
func (g *Graph) Node(id string) Node {
	if i := slices.IndexFunc(g.Nodes, func(n Node) bool { return n.ID == id }); i >= 0 {
		return g.Nodes[i]
	}
	return Node{}
}
