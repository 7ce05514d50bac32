//go:build !stock

package routers_test

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

var fabric = []string{"leaf-1", "spine-1", "spine-2", "leaf-2"}

const bgp = `router bgp %d
 bgp router-id 10.255.0.%d
 no bgp ebgp-requires-policy
 bgp bestpath as-path multipath-relax
 timers bgp 1 30
 neighbor swp1 interface remote-as external
 neighbor swp2 interface remote-as external
 address-family ipv4 unicast
  redistribute connected
 address-family ipv6 unicast
  redistribute connected
  neighbor swp1 activate
  neighbor swp2 activate
`

func startFabric(t *testing.T) *labtest.Lab {
	t.Helper()
	testenv.NeedProgram(t, "vtysh")
	network := &lab.Network{
		HashFields: true,
		Nodes: []lab.NodeSpec{
			{Name: "a", Routes: []string{"10.0.0.0/8 via 10.1.0.2", "fd00::/16 via fd00:1::2"}},
			{Name: "f", Routes: []string{"10.0.0.0/8 via 10.2.0.1", "fd00::/16 via fd00:2::1"}},
		},
		Links: []lab.LinkSpec{
			{A: "a eth0 10.1.0.1/24 fd00:1::1/64", B: "leaf-1 host 10.1.0.2/24 fd00:1::2/64"},
			{A: "f eth0 10.2.0.2/24 fd00:2::2/64", B: "leaf-2 host 10.2.0.1/24 fd00:2::1/64"},
			{A: "leaf-1 swp1", B: "spine-1 swp1"}, {A: "leaf-1 swp2", B: "spine-2 swp1"},
			{A: "leaf-2 swp1", B: "spine-1 swp2"}, {A: "leaf-2 swp2", B: "spine-2 swp2"},
		},
	}
	for i, name := range fabric {
		network.Nodes = append(network.Nodes, lab.NodeSpec{Name: name, Router: true, Loopback: []string{fmt.Sprint("10.255.0.", i+1), fmt.Sprint("fd00:ff::", i+1)}})
	}
	l := labtest.Start(t, network)
	for i, name := range fabric {
		l.Sh(name, "for d in /run /var/tmp /etc/frr; do mount -t tmpfs none $d; done; install -d -o frr /run/frr; : >/etc/frr/zebra.conf; : >/etc/frr/vtysh.conf\n"+
			"cat >/etc/frr/bgpd.conf <<END\n"+fmt.Sprintf(bgp, []int{1, 9, 9, 2}[i], i+1)+"END")
		for _, program := range []string{"zebra", "bgpd"} {
			cmd := exec.Command("/usr/lib/frr/"+program, "-P0")
			if err := l.Node(name).Start(cmd); err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
			l.Sh(name, "until test -S /run/frr/zserv.api; do sleep 0.05; done")
		}
	}
	for leaf, far := range map[string]string{"leaf-1": "2", "leaf-2": "1"} {
		l.Sh(leaf, fmt.Sprintf("until [ $({ ip route show 10.%s.0.0/24; ip -6 route show fd00:%[1]s::/64; } | grep -c nexthop) = 4 ]; do sleep 0.1; done", far))
	}
	return l
}

type peering struct {
	BGPState           string
	ConnectionsDropped int
	MessageStats       struct{ KeepalivesRecv int }
}

func peerings(t *testing.T, l *labtest.Lab) (all []peering) {
	t.Helper()
	for _, name := range fabric {
		var peers map[string]peering
		if err := json.Unmarshal([]byte(l.Sh(name, "vtysh -d bgpd -c 'show bgp neighbors json'")), &peers); err != nil {
			t.Fatal(err)
		}
		all = append(all, peers["swp1"], peers["swp2"])
	}
	return all
}

// dropped waits until each peering has carried two more keepalives. It returns
// early, with the peerings, if one is down or has dropped since an earlier look.
func dropped(t *testing.T, l *labtest.Lab, earlier []peering) []peering {
	t.Helper()
	held := func(a, b peering) bool {
		return b.BGPState == "Established" && b.ConnectionsDropped == a.ConnectionsDropped
	}
	heard := func(a, b peering) bool { return b.MessageStats.KeepalivesRecv >= a.MessageStats.KeepalivesRecv+2 }
	for before := peerings(t, l); ; time.Sleep(500 * time.Millisecond) { // or the hold timer ends it
		if now := peerings(t, l); !slices.EqualFunc(earlier, now, held) {
			return now
		} else if slices.EqualFunc(before, now, heard) {
			return nil
		}
	}
}

// settle returns the peerings once they hold. FRR sometimes drops one as it starts.
func settle(t *testing.T, l *labtest.Lab) []peering {
	t.Helper()
	for range 30 {
		if now := peerings(t, l); dropped(t, l, now) == nil {
			return now
		}
		time.Sleep(time.Second)
	}
	t.Fatalf("BGP does not settle: %+v", peerings(t, l))
	return nil
}

func TestUnnumberedBGPFabric(t *testing.T) {
	t.Parallel()
	l := startFabric(t)
	settled := settle(t, l)
	peeringsHold := func(when string) {
		if now := dropped(t, l, settled); now != nil {
			t.Fatalf("%s: %+v, but before it %+v", when, now, settled)
		}
	}
	for _, name := range fabric {
		l.Serve(name, everyone+"reveal = ['node', 'incoming', 'outgoing', 'next-hop', 'multipath', 'neighbor-state']\n"+limits)
	}
	peeringsHold("with the daemon")
	want := []string{"leaf-1 swp1 spine-1", "leaf-1 swp2 spine-2", "leaf-2 host ", "spine-1 swp2 leaf-2", "spine-2 swp2 leaf-2"}
	for _, target := range targets {
		graph := l.Trace("a", "--multipath", target).Graph
		names := map[string]string{}
		for _, n := range graph.Nodes {
			names[n.ID] = n.Name
		}
		var links []string
		for _, link := range graph.Links {
			links = append(links, strings.Join([]string{names[link.From], link.Outgoing.Name.String(), names[link.To]}, " "))
		}
		if slices.Sort(links); !slices.Equal(links, want) || !graph.Complete {
			t.Errorf("toward %s: complete %t, links %q", target, graph.Complete, links)
		}
	}
	for i, name := range fabric {
		if err := l.Node(name).Daemon().Signal([]syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}[i%2]); err != nil {
			t.Fatal(err)
		}
	}
	peeringsHold("after the daemon")
}
