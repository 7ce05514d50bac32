package hopinfo

import (
	"bytes"
	"net"
	"net/netip"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"
	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/whichhop/whichhop/trace"
)

func TestEnterpriseDatabaseAndInnerAddresses(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	tree, err := mmdbwriter.New(mmdbwriter.Options{DatabaseType: "test", IPVersion: 4, IncludeReservedNetworks: true})
	must(err)
	_, network, _ := net.ParseCIDR("192.0.2.0/24")
	must(tree.Insert(network, mmdbtype.Map{"traits": mmdbtype.Map{
		"autonomous_system_number": mmdbtype.Uint32(64500), "autonomous_system_organization": mmdbtype.String("Example"),
	}}))
	var file bytes.Buffer
	_, err = tree.WriteTo(&file)
	must(err)
	db, err := maxminddb.OpenBytes(file.Bytes())
	must(err)

	example := trace.AS{Number: 64500, Name: "Example"}
	for text, want := range map[string]trace.AS{
		"192.0.2.1": example, "::ffff:192.0.2.1": example, "64:ff9b::192.0.2.1": example, "2001:db8::192.0.2.1": {}, "64:ff9b::198.51.100.1": {},
	} {
		a := netip.MustParseAddr(text)
		if got := (Finder{Databases: Databases{db}}).Start(t.Context(), trace.Responder{Address: a})(); got.AS != want || got.Address != a {
			t.Errorf("%s: %+v", text, got)
		}
	}
}

func TestCymruIsAskedAboutTheInnerAddress(t *testing.T) {
	if name := originName(innerAddress(netip.MustParseAddr("64:ff9b::c000:201"))); name != "1.2.0.192.origin.asn.cymru.com." {
		t.Error(name)
	}
}
