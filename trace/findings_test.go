package trace

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
)

func TestFindingsNameASubIPObjectThatStandsAlone(t *testing.T) {
	router := Responder{Address: netip.MustParseAddr("192.0.2.1")}
	router.Extensions.OutgoingSub.Name = icmpext.NameOf("port7")
	router.Extensions.Multipath = icmpext.Multipath{Total: 1, Members: []icmpext.Member{{Sequence: 1, State: icmpext.StateFailed}}}
	for want, header := range map[string]ICMPHeader{"on port7 does not answer": {Type: 11}, "(out by port7)": {Type: 3, Code: 13}} {
		router.ICMP = &header
		found := findings(&Result{Hops: []Hop{{TTL: 1, Responders: []Responder{router}}}})
		if len(found) != 1 || !strings.Contains(found[0].Message, want) {
			t.Errorf("want %q in %+v", want, found)
		}
	}
}
