package policy

import (
	"encoding/hex"
	"net/netip"
	"reflect"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
)

// The files are a key that commit 8ef9c9a made, the configuration that it
// shipped, and one that sets every key that it knew.
func TestReleasedFilesStillOpen(t *testing.T) {
	const folder = "testdata/8ef9c9a"
	prefixes := func(all ...string) (ps Prefixes) {
		for _, p := range all {
			ps = append(ps, netip.MustParsePrefix(p))
		}
		return ps
	}
	key, _ := hex.DecodeString("0611f341fb4129fd881c20ec6ff535b3191b08f3a84396159c9286595e5adec5")
	for file, want := range map[string]*Policy{
		"shipped.toml": defaults(),
		"every-key.toml": {
			Rules: []Rule{{
				Line: 1, From: prefixes("10.0.0.0/8", "fd00::/8"), Interfaces: Patterns{"swp*"}, VRFs: Patterns{"default"}, Key: key, Fields: Address | Name,
				Reveal: Node | Incoming | IncomingSub | Outgoing | OutgoingSub | NextHop | Multipath | NeighborState | Underlay,
			}},
			NodeName: "leaf-1", NodeAddresses: []netip.Addr{netip.MustParseAddr("10.255.0.1")},
			Probe: Probe{
				Enabled: true, LocalFrom: prefixes("10.1.0.0/16"), NeighborFrom: prefixes("10.2.0.0/16"), Interfaces: Patterns{"eth0"},
				ByName: prefixes("10.1.1.0/24"), ByIndex: prefixes("10.1.2.0/24"), ByAddress: prefixes("10.2.3.0/24"),
			},
			Underlay:        Tunnels{From: prefixes("192.0.2.0/24"), Objects: NodeObject, MaxPayload: 256, PropagateTTL: true},
			ErrorsPerSecond: 11, ProbesPerSecond: 12, UnderlayPerSecond: 13, PerSourcePerSecond: 14, MarkMask: 0x0F000000, LogGroup: 77,
			Wire:          icmpext.Options{MultipathClass: 200, UnderlayClass: 201, Class7: true, Layout: icmpext.Layout2007},
			MetricsListen: netip.MustParseAddrPort("127.0.0.1:9837"),
		},
	} {
		got, err := Load(folder + "/" + file)
		if err != nil {
			t.Fatal(err)
		}
		if got.folder = ""; !reflect.DeepEqual(got, want) || got.Warnings() != nil {
			t.Errorf("%s:\n got %+v\nwant %+v\n%q", file, got, want, got.Warnings())
		}
	}
}
