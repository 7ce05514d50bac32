//go:build stock

package routers_test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
	"github.com/whichhop/whichhop/trace"
)

// evpnLeaf has one VXLAN device, and a VLAN and a layer 3 VNI for each tenant.
// Debian's FRR 8.4 learns a VNI only from a device of that VNI's own, so each
// also has a stand-in, on a port that the test's traffic never uses.
const evpnLeaf = `ip link add br0 up address 02:00:00:00:00:0$n type bridge vlan_filtering 1 vlan_default_pvid 0 mcast_snooping 0
	ip link add vxlan0 up master br0 type vxlan external local 10.255.0.$n dstport 4789 nolearning
	bridge link set dev vxlan0 vlan_tunnel on learning off
	for tenant in red:10 blue:11; do
		name=${tenant%:*} vlan=${tenant#*:}
		ip -batch - <<-END
			link add $name up type vrf table $vlan
			link set $name-in master $name
			addr add 10.$n.0.254/24 dev $name-in
			addr add fd00:$n::fe/64 dev $name-in
			addr add fe80::1/64 dev $name-in
			link add $name-l3 link br0 up master $name type vlan id $vlan
			link add $name-vni up master br0 type vxlan id 10$vlan local 10.255.0.$n dstport 9 nolearning
		END
		bridge -batch - <<-END
			vlan add dev br0 vid $vlan self
			vlan add dev vxlan0 vid $vlan
			vlan add dev vxlan0 vid $vlan tunnel_info id 10$vlan
			link set dev $name-vni flood off mcast_flood off learning off
			vlan add dev $name-vni vid $vlan pvid untagged
		END
	done
	for d in /run /var/tmp /etc/frr; do mount -t tmpfs none $d; done; install -d -o frr /run/frr
	printf 'vrf %s\n vni %s\nexit-vrf\n' red 1010 blue 1011 >/etc/frr/zebra.conf
	cat >/etc/frr/bgpd.conf <<-END
		router bgp 1
		 bgp router-id 10.255.0.$n
		 no bgp default ipv4-unicast
		 neighbor 172.16.0.$((3-n)) remote-as 1
		 neighbor 172.16.0.$((3-n)) timers connect 1
		 $([ $n = 1 ] || echo neighbor 172.16.0.1 passive)
		 address-family l2vpn evpn
		  neighbor 172.16.0.$((3-n)) activate
		  advertise-all-vni
	END
	for name in red blue; do cat >>/etc/frr/bgpd.conf <<-END
		router bgp 1 vrf $name
		 bgp router-id 10.255.0.$n
		 address-family ipv4 unicast
		  redistribute connected
		 address-family ipv6 unicast
		  redistribute connected
		 address-family l2vpn evpn
		  advertise ipv4 unicast
		  advertise ipv6 unicast
	END
	done
	`

// toSingleDevice waits for FRR's routes. It then moves the far router's MAC,
// which FRR put on the stand-in, to where later versions put it.
const toSingleDevice = `for tenant in red:10 blue:11; do
		name=${tenant%:*} vlan=${tenant#*:}
		until ip route show vrf $name | grep -q 'proto bgp' && ip -6 route show vrf $name | grep -q 'proto bgp' &&
			entry=$(bridge fdb show dev $name-vni | grep ' dst '); do sleep 0.3; done
		set -- $entry
		bridge fdb replace $1 dev vxlan0 src_vni 10$vlan dst $3 self static
		bridge fdb replace $1 dev vxlan0 vlan $vlan master static
	done`

// evpnFabric builds leaf-1 -- u1 -- u2 -- leaf-2, with symmetric routing for two
// tenants that have the same addresses. BGP has a cable of its own, so that
// the tenants' routes outlast a fault in the underlay.
func evpnFabric(t *testing.T) *labtest.Lab {
	t.Helper()
	t.Parallel()
	testenv.NeedProgram(t, "vtysh", "bridge")
	network := &lab.Network{
		Nodes: []lab.NodeSpec{
			{Name: "leaf-1", Router: true, Loopback: []string{"10.255.0.1"}, Routes: []string{"10.255.0.0/24 via 192.0.2.2"}},
			{Name: "u1", Router: true, Routes: []string{"10.255.0.1/32 via 192.0.2.1", "10.255.0.2/32 via 192.0.2.6"}},
			{Name: "u2", Router: true, Routes: []string{"10.255.0.1/32 via 192.0.2.5", "10.255.0.2/32 via 192.0.2.10"}},
			{Name: "leaf-2", Router: true, Loopback: []string{"10.255.0.2"}, Routes: []string{"10.255.0.0/24 via 192.0.2.9"}},
		},
		Links: []lab.LinkSpec{
			{A: "leaf-1 swp1 192.0.2.1/30", B: "u1 swp1 192.0.2.2/30"}, {A: "u1 swp2 192.0.2.5/30", B: "u2 swp1 192.0.2.6/30"},
			{A: "u2 swp2 192.0.2.9/30", B: "leaf-2 swp1 192.0.2.10/30"}, {A: "leaf-1 bgp 172.16.0.1/24", B: "leaf-2 bgp 172.16.0.2/24"},
		},
	}
	for _, name := range tenants {
		for i, host := range []string{name, name + "-far"} {
			n := strings.NewReplacer("N", fmt.Sprint(i+1)).Replace
			network.Nodes = append(network.Nodes, lab.NodeSpec{Name: host, Routes: []string{n("10.0.0.0/8 via 10.N.0.254"), n("fd00::/16 via fd00:N::fe")}})
			network.Links = append(network.Links, lab.LinkSpec{A: host + n(" eth0 10.N.0.N/24 fd00:N::N/64"), B: n("leaf-N ") + name + "-in"})
		}
	}
	l, leaves := labtest.Start(t, network), []string{"leaf-1", "leaf-2"}
	for i, leaf := range leaves {
		l.Sh(leaf, fmt.Sprintf("n=%d\n%s", i+1, evpnLeaf))
		for _, program := range []string{"zebra", "bgpd"} {
			cmd := exec.Command("/usr/lib/frr/"+program, "-P0")
			if err := l.Node(leaf).Start(cmd); err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
			l.Sh(leaf, "until test -S /run/frr/zserv.api; do sleep 0.2; done")
		}
	}
	for _, leaf := range leaves {
		l.Sh(leaf, toSingleDevice)
	}
	return l
}

// toldOnly checks that no ICMP error reaches the other tenant while f runs.
func toldOnly(t *testing.T, l *labtest.Lab, tenant string, f func()) {
	t.Helper()
	other := tenants[0]
	if other == tenant {
		other = tenants[1]
	}
	for _, p := range packets(l.Capture(other, "eth0", f)) {
		if p.Protocol == 1 || p.Protocol == 58 && p.Payload[0] < 128 {
			t.Errorf("an error for %s reached %s", tenant, other)
		}
	}
}

func TestEVPN(t *testing.T) {
	l := evpnFabric(t)
	l.Serve("leaf-1", open)
	l.Serve("u2", open)
	for _, name := range tenants {
		for _, target := range targets {
			expect(t, answerFrom(t, l, name, target, 64, trace.Options{}), icmpext.PortUnreachable, plain)
		}
	}

	// Four probes meet the fault, and Linux reports a missing route five times in a burst.
	l.Sh("u2", "ip route del 10.255.0.2")
	core := l.Capture("u2", "swp1", func() {
		for i, name := range tenants {
			toldOnly(t, l, name, func() {
				result := l.Trace(name, "-q1", "-N1", "-w20", targets[i])
				if f := result.Findings; len(f) != 1 || f[0].Kind != trace.UnderlayFailure || !strings.Contains(f[0].Message, "u2") {
					t.Errorf("%s: %+v", name, result)
				}
				// With so high a TTL the packet's arrival is not noted, and the VNI alone tells the tenant.
				if r := answerFrom(t, l, name, targets[1-i], 64, trace.Options{}); r.UnderlayNode().Name.String() != "u2" {
					t.Errorf("%s: %+v", name, r)
				}
			})
		}
	})
	for _, p := range packets(core) {
		if p.Protocol == 17 && string(p.Payload[2:4]) != "\x12\xb5" {
			t.Errorf("a packet left by a stand-in, and not by the single device: %x", p.Payload)
		}
	}
}
