package lab

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// minIPv6MTU is the size below which Linux turns IPv6 off on a link.
const minIPv6MTU = 1280

// Lab is a network that has been built.
type Lab struct {
	// Nodes is in the order of the description.
	Nodes  []*Node
	cables [][2]Port
}

// Node returns the node of that name, or nil.
func (l *Lab) Node(name string) *Node {
	if i := slices.IndexFunc(l.Nodes, func(n *Node) bool { return n.Name == name }); i >= 0 {
		return l.Nodes[i]
	}
	return nil
}

// find is [Lab.Node] for a name that a user typed.
func (l *Lab) find(name string) (*Node, error) {
	if n := l.Node(name); n != nil {
		return n, nil
	}
	return nil, fmt.Errorf("no node is called %q: choose from %s", name, l.nodeList())
}

func (l *Lab) nodeList() string {
	var names []string
	for _, n := range l.Nodes {
		names = append(names, n.Name)
	}
	return strings.Join(names, ", ")
}

// Close removes the network.
func (l *Lab) Close() {
	var all errgroup.Group
	for _, n := range l.Nodes {
		all.Go(func() error { n.close(); return nil })
	}
	_ = all.Wait()
}

// Build builds a network, and starts program's daemon on its routers.
func Build(network *Network, program string) (*Lab, error) {
	l := &Lab{}
	if err := l.build(network, program); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func (l *Lab) build(network *Network, program string) error {
	for _, spec := range network.Nodes {
		n := newNode(spec.Name)
		l.Nodes = append(l.Nodes, n)
		// Nothing else may run on a thread that is not isolated.
		if err := n.Do(func() error { return n.isolate(network.hosts()) }); err != nil {
			return err
		}
		if network.HashFields {
			spec.Sysctls = append([]string{
				"ipv4/fib_multipath_hash_fields=0x37", "ipv4/fib_multipath_hash_policy=3",
				"ipv6/fib_multipath_hash_fields=0x3f", "ipv6/fib_multipath_hash_policy=3",
			}, spec.Sysctls...)
		}
		if err := n.Do(spec.prepare); err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
	}
	for _, link := range network.Links {
		if err := l.connect(link); err != nil {
			return fmt.Errorf("link %q: %w", link.A, err)
		}
	}
	for _, tunnel := range network.Tunnels {
		if err := l.dig(tunnel); err != nil {
			return fmt.Errorf("tunnel %q: %w", tunnel.A, err)
		}
	}
	var all errgroup.Group
	for i, spec := range network.Nodes {
		all.Go(func() error {
			err := l.Nodes[i].Do(spec.finish)
			config := spec.Serve
			if config == "" && spec.Router && !spec.Plain {
				config = network.Serve
			}
			if err == nil && config != "" {
				_, err = l.Nodes[i].Serve(program, config)
			}
			if err != nil {
				return fmt.Errorf("node %s: %w", spec.Name, err)
			}
			return nil
		})
	}
	return all.Wait()
}

// hosts names each node by its loopback addresses.
func (n *Network) hosts() string {
	lines := []string{"127.0.0.1 localhost\n"}
	for _, node := range n.Nodes {
		for _, address := range node.Loopback {
			address, _, _ = strings.Cut(address, "/")
			lines = append(lines, address+" "+node.Name+"\n")
		}
	}
	return strings.Join(lines, "")
}

func sysctl(line string) error {
	file, value, err := parseSysctl(line)
	if err != nil {
		return err
	}
	return os.WriteFile(file, []byte(value), 0)
}

func (s NodeSpec) prepare() error {
	settings := []string{
		"ipv6/conf/default/accept_dad=0", "ipv6/conf/default/addr_gen_mode=1", "ipv6/conf/default/accept_ra=0",
		"ipv4/conf/all/rp_filter=0", "ipv4/conf/default/rp_filter=0", "ipv4/ip_forward=0",
		"ipv4/icmp_ratemask=0", "ipv6/icmp/ratemask=", "ipv4/ping_group_range=0 0",
	}
	if s.Router {
		settings = append(settings, "ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1",
			"ipv4/fib_multipath_hash_policy=1", "ipv6/fib_multipath_hash_policy=1")
	}
	for _, line := range append(settings, s.Sysctls...) {
		// The settings of an interface wait until it is there.
		if err := sysctl(line); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	// Routers that hash alike would send each flow the same way at every tier.
	// The name makes the seed, so that a demo repeats. Linux has it from 6.11.
	_ = sysctl(fmt.Sprintf("ipv4/fib_multipath_hash_seed=%d", crc32.ChecksumIEEE([]byte(s.Name))>>1))
	return raise("lo", s.Loopback, true)
}

// finish sets what needs the node's links.
func (s NodeSpec) finish() error {
	for _, line := range s.Sysctls {
		if err := sysctl(line); err != nil {
			return fmt.Errorf("sysctl %q: %w", line, err)
		}
	}
	for _, line := range s.Routes {
		if err := addRoute(line); err != nil {
			return fmt.Errorf("route %q: %w", line, err)
		}
	}
	return nil
}

func raise(name string, addresses []string, up bool) error {
	link, err := netlink.LinkByName(name)
	if err == nil && up {
		err = netlink.LinkSetUp(link)
	}
	for _, text := range addresses {
		prefix, parseErr := parsePrefix(text)
		if err = errors.Join(err, parseErr); err != nil {
			break
		}
		if err = netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(prefix), Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("address %s: %w", text, err)
		}
	}
	return err
}

func (l *Lab) connect(spec LinkSpec) error {
	a, b := strings.Fields(spec.A), strings.Fields(spec.B)
	if len(a) < 2 || len(b) < 2 || l.Node(a[0]) == nil || l.Node(b[0]) == nil {
		return errors.New(`expected "NODE INTERFACE [ADDRESS/BITS...]" at both ends`)
	}
	l.cables = append(l.cables, [2]Port{{a[0], a[1]}, {b[0], b[1]}})
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = a[1], spec.MTU
	pair := netlink.NewVeth(attrs)
	pair.PeerName, pair.PeerNamespace = b[1], netlink.NsFd(l.Node(b[0]).namespace.Fd())
	if err := l.Node(a[0]).Do(func() error { return netlink.LinkAdd(pair) }); err != nil {
		return err
	}
	plug := func(end []string, up bool) error {
		n := l.Node(end[0])
		addresses := end[2:]
		if !spec.NoLinkLocal && (spec.MTU == 0 || spec.MTU >= minIPv6MTU) {
			addresses = append(addresses, fmt.Sprintf("fe80::%d/64", slices.Index(l.Nodes, n)+1))
		}
		return n.Do(func() error { return raise(end[1], addresses, up) })
	}
	if err := errors.Join(plug(a, true), plug(b, !spec.Unplugged)); err != nil || spec.Unplugged {
		return err
	}
	running := func(end []string) error { return l.Node(end[0]).Do(func() error { return awaitRunning(end[1]) }) }
	return errors.Join(running(a), running(b))
}

// awaitRunning waits for the kernel to notice the carrier. Until then the link
// drops what it is given.
func awaitRunning(name string) error {
	for range 5000 {
		link, err := netlink.LinkByName(name)
		if err != nil || link.Attrs().OperState == netlink.OperUp {
			return err
		}
		time.Sleep(time.Millisecond)
	}
	return fmt.Errorf("%s did not come up", name)
}
