package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strings"
)

const (
	maxNodes = 256
	maxLinks = 2048
	minMTU   = 68
	maxMTU   = 65535
)

var (
	nodeName      = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)
	interfaceName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,14}$`)
)

// check finds the mistakes in a description that the kernel would report badly, or not at all.
func (n *Network) check() error {
	switch links := len(n.Links) + len(n.Tunnels); {
	case len(n.Nodes) == 0:
		return errors.New(`the network has no nodes: give "tiers", or a [[node]] for each`)
	case len(n.Nodes) > maxNodes:
		return fmt.Errorf("the network has %d nodes; the limit is %d", len(n.Nodes), maxNodes)
	case links > maxLinks:
		return fmt.Errorf("the network has %d links and tunnels; the limit is %d", links, maxLinks)
	}
	used := interfaces{}
	for _, node := range n.Nodes {
		if used[node.Name] != nil {
			return fmt.Errorf("two nodes are called %q", node.Name)
		}
		used[node.Name] = []string{"lo"}
		if err := node.check(); err != nil {
			return fmt.Errorf("node %.70q: %w", node.Name, err)
		}
	}
	for _, link := range n.Links {
		if err := used.addEnds("link", "NODE INTERFACE", link.A, link.B); err != nil {
			return err
		}
		if link.MTU != 0 && (link.MTU < minMTU || link.MTU > maxMTU) {
			return fmt.Errorf("link %q: expected an mtu from %d to %d", link.A, minMTU, maxMTU)
		}
	}
	for _, tunnel := range n.Tunnels {
		if err := used.addEnds("tunnel", "NODE INTERFACE OUTER-ADDRESS", tunnel.A, tunnel.B); err != nil {
			return err
		}
	}
	return nil
}

func (s NodeSpec) check() error {
	switch {
	case !nodeName.MatchString(s.Name):
		return errors.New("expected a name of up to 63 letters, digits, dots, dashes and underscores")
	case s.Serve != "" && s.Plain:
		return errors.New(`give only one of "serve" and "plain"`)
	}
	for _, line := range s.Routes {
		if _, err := parseRoute(line); err != nil {
			return fmt.Errorf("route %.200q: %w", line, err)
		}
	}
	for _, line := range s.Sysctls {
		if _, _, err := parseSysctl(line); err != nil {
			return err
		}
	}
	return checkAddresses(s.Loopback)
}

// interfaces holds the names that are taken on each node.
type interfaces map[string][]string

func (used interfaces) addEnds(kind, form string, ends ...string) error {
	for _, end := range ends {
		if err := used.add(form, strings.Fields(end)); err != nil {
			return fmt.Errorf("%s end %.200q: %w", kind, end, err)
		}
	}
	return nil
}

func (used interfaces) add(form string, end []string) error {
	if len(end) < len(strings.Fields(form)) {
		return fmt.Errorf(`expected "%s [ADDRESS/BITS...]" in both "a" and "b"`, form)
	}
	node, name := end[0], end[1]
	switch {
	case used[node] == nil:
		return fmt.Errorf("no node is called %.70q", node)
	case !interfaceName.MatchString(name):
		return errors.New("expected an interface name of up to 15 letters, digits, dots, dashes and underscores")
	case slices.Contains(used[node], name):
		return fmt.Errorf("%s already has an interface called %s", node, name)
	}
	used[node] = append(used[node], name)
	return checkAddresses(end[2:])
}

func checkAddresses(addresses []string) error {
	for _, text := range addresses {
		if _, err := parsePrefix(text); err != nil {
			return err
		}
	}
	return nil
}

// parsePrefix takes a bare address for the prefix that holds it alone.
func parsePrefix(text string) (netip.Prefix, error) {
	text = strings.TrimSpace(text)
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%.70q is not an IP address, or one with /BITS", text)
	}
	return prefix, nil
}

// parseSysctl reads "ipv4/ip_forward=1" or "net.ipv4.ip_forward = 1". The file is
// always under /proc/sys/net, since other settings would be the whole machine's.
func parseSysctl(line string) (file, value string, err error) {
	const root = "/proc/sys/net/"
	name, value, ok := strings.Cut(line, "=")
	if name = strings.TrimSpace(name); !strings.Contains(name, "/") {
		name = strings.ReplaceAll(name, ".", "/")
	}
	file = path.Clean(root + strings.TrimPrefix(name, "net/"))
	if !ok || !strings.HasPrefix(file, root) {
		return "", "", fmt.Errorf(`sysctl %.200q: expected a network setting, such as "net.ipv4.ip_forward=1"`, line)
	}
	return file, strings.TrimSpace(value) + "\n", nil
}
