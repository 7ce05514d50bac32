// Package lab builds networks of real kernel routers from a description. Their
// namespaces have no names and belong to this process, so they go when it does.
package lab

import (
	"io"
)

// Network describes a network. docs/lab.md gives the format.
type Network struct {
	About   string
	Picture string
	// Serve is the daemon's configuration on every router. With none, it does not run.
	Serve string
	// HashFields makes routers hash the addresses, ports and flow label
	// themselves (policy 3). Under policy 1, the default, they reuse a hash that
	// an IPv6 packet brings across veth, and every tier then chooses alike.
	HashFields bool `toml:"hash_fields"`
	// Tiers is a shorthand for nodes and links: see [Network.AddTiers].
	Tiers [][]string
	// Gone names routers of the tiers that have cables and nothing else.
	Gone    []string
	Nodes   []NodeSpec   `toml:"node"`
	Links   []LinkSpec   `toml:"link"`
	Tunnels []TunnelSpec `toml:"tunnel"`
	Steps   []Step       `toml:"step"`
}

// NodeSpec describes a host or a router.
type NodeSpec struct {
	Name     string
	Router   bool
	Loopback []string
	// Routes holds lines of the form "PREFIX via ADDRESS [dev NAME] [via ...]".
	Routes []string
	// Sysctls holds lines of the form "ipv4/ip_forward=1".
	Sysctls []string
	// Plain keeps the daemon off this router.
	Plain bool
	// Serve is this node's own configuration of the daemon, in place of the network's.
	Serve string
}

// LinkSpec describes a cable. Each end is "NODE INTERFACE [ADDRESS/BITS...]".
type LinkSpec struct {
	A, B string
	MTU  int
	// Unplugged leaves end B down, so that end A has no carrier.
	Unplugged bool
	// NoLinkLocal leaves out the IPv6 link-local addresses.
	NoLinkLocal bool `toml:"no_link_local"`
}

// TunnelSpec describes a VXLAN tunnel. Each end is
// "NODE INTERFACE OUTER-ADDRESS [ADDRESS/BITS...]".
type TunnelSpec struct {
	A, B string
	// TTL is the outer TTL. Zero inherits the inner one.
	TTL uint8
}

// Step is one whichhop command of a demo, run on the first host. It may be
// "lab on", "lab break" or "lab mend".
type Step struct {
	Say, Run string
}

// Session holds the streams of the commands that a user runs in a network.
type Session struct {
	In       io.Reader
	Out, Err io.Writer
}
