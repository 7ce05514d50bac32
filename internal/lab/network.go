// Package lab builds networks of real kernel routers from a description. Their
// namespaces have no names and belong to this process, so they go when it does.
package lab

import (
	"embed"
	"fmt"
	"io"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

//go:embed networks/*.toml
var networks embed.FS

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

// Step is one whichhop command of a demo, run on the first host.
type Step struct {
	Say, Run string
}

// Names lists the built-in networks.
func Names() (names []string) {
	files, _ := networks.ReadDir("networks") // embedded, so it is there
	for _, f := range files {
		names = append(names, strings.TrimSuffix(f.Name(), ".toml"))
	}
	return names
}

// Load returns a built-in network.
func Load(name string) (*Network, error) {
	f, err := networks.Open("networks/" + strings.ToLower(name) + ".toml")
	if err != nil {
		return nil, fmt.Errorf("no network is called %q: choose from %s", name, strings.Join(Names(), ", "))
	}
	defer f.Close()
	var n Network
	if err := toml.NewDecoder(f).DisallowUnknownFields().Decode(&n); err != nil {
		return nil, fmt.Errorf("network %s: %w", name, err)
	}
	if n.Tiers != nil {
		n.AddTiers(n.Tiers)
	}
	return &n, nil
}

// Session holds the streams of the commands that a user runs in a network.
type Session struct {
	In       io.Reader
	Out, Err io.Writer
}
