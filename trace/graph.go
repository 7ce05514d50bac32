package trace

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
)

// Graph is every path that a multipath trace found.
type Graph struct {
	// Complete is set only when every router listed its paths and each was followed.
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
	// Underlay is set for a router beneath a tunnel. The name and addresses are
	// then the head-end's.
	Underlay icmpext.Node `json:"underlay,omitzero"`
}

// Label returns the node's underlay router, or its name, or else its first address.
func (n Node) Label() string {
	if n.Underlay != (icmpext.Node{}) {
		return "underlay " + nodeLabel(n.Underlay)
	}
	if n.Name == "" && len(n.Addresses) > 0 {
		return n.Addresses[0].String()
	}
	return n.Name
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

// mergeMembers adds one page of a router's list to what is known of it. A
// different total means that the route has changed.
func mergeMembers(list *icmpext.Multipath, page icmpext.Multipath) {
	if page.IsZero() {
		return
	}
	if list.Total != page.Total {
		*list = icmpext.Multipath{Total: page.Total}
	}
	for _, m := range page.Members {
		at, known := slices.BinarySearchFunc(list.Members, m, func(a, b icmpext.Member) int { return cmp.Compare(a.Sequence, b.Sequence) })
		if known {
			list.Members[at] = m
		} else {
			list.Members = slices.Insert(list.Members, at, m)
		}
	}
}
