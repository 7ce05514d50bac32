package pitfalls_test

import (
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

func TestSubIPObjectAloneNamesTheWayOut(t *testing.T) {
	t.Parallel()
	const outgoingSubWithName = 0xA2
	b := scripted(t, routers(func(p packet) []packet {
		return []packet{p.extended(p.words(), object(2, outgoingSubWithName, nameField("port7")...))}
	}))
	links := b.Trace("a", "--multipath", "10.2.0.2").Graph.Links
	if len(links) == 0 || links[0].Outgoing.Name.String() != "port7" {
		t.Errorf("links: %+v", links)
	}
	if out := b.Run("a", labtest.Program, "watch", "-n", "-c1", "--report", "10.2.0.2"); !strings.Contains(out.Stdout, "port7") {
		t.Errorf("watch: %+v", out)
	}
}
