//go:build stock

package routers_test

import (
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

// judge leaves tshark, which is too slow under emulation, to the run on the host.
func judge(*testing.T, *labtest.Lab, [][]byte, string, ...string) {}

func bond(name, mode string) string {
	return "ip link add " + name + " type bond mode " + mode + "; for m in m1 m2; do ip link set $m down; ip link set $m master " + name + "; done; ip link set " + name + " up; "
}

const hashed = "balance-xor xmit_hash_policy layer3+4"

func TestBondMembers(t *testing.T) {
	for name, script := range map[string]string{
		"bond":             bond("top", hashed) + ":",
		"VLAN on a bond":   bond("bond0", hashed) + "ip link add top link bond0 type vlan id 7",
		"bond in a bridge": bond("bond0", hashed) + "ip link add top type bridge mcast_snooping 0; ip link set bond0 master top",
	} {
		t.Run(name, func(t *testing.T) {
			l := bundled(t, script)
			for _, target := range targets {
				if flows := checkMembers(t, l, target); flows["m1"] == 0 || flows["m2"] == 0 {
					t.Errorf("%s: the bond did not spread the flows: %v", target, flows)
				}
			}
		})
	}
}

func TestBondThatCannotBeForeseen(t *testing.T) {
	t.Run("round robin", func(t *testing.T) {
		l := bundled(t, bond("top", "balance-rr")+":")
		answer(t, l, targets[0], 3, trace.Options{})
		expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>top"+viaC)
	})
	t.Run("source NAT", func(t *testing.T) {
		l := bundled(t, bond("top", hashed)+":")
		nft(l, "b", `table inet n { chain c { type nat hook postrouting priority srcnat; oifname top masquerade random; }; }`)
		answer(t, l, targets[0], 3, trace.Options{})
		expect(t, answer(t, l, targets[0], 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>top"+viaC)
	})
}

func TestBridgedVLANIsUntouched(t *testing.T) {
	l := onePath(t)
	l.Sh("b", `for s in filter-vlan-tagged pass-vlan-input-dev; do echo 1 >/proc/sys/net/bridge/bridge-nf-$s; done
		ip link add lan up type bridge; ip link set swp1 master lan; ip link set swp2 master lan
		ip link add lan.7 link lan up type vlan id 7; ip addr add 10.7.0.2/24 dev lan.7`)
	l.Sh("a", "ip link add v link eth0 up type vlan id 7; ip addr add 10.7.0.1/24 dev v")
	l.Sh("c", "ip link add v link swp1 up type vlan id 7; ip addr add 10.7.0.3/24 dev v")
	nft(l, "c", "table ip f { chain c { type filter hook input priority 0; ip ttl != 1 drop; }; }")
	l.Serve("b", open)
	for _, o := range []trace.Options{{}, {PacketLen: 1400}} {
		expect(t, answer(t, l, "10.7.0.3", 1, o), icmpext.PortUnreachable, plain)
	}
}
