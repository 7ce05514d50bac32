package identity

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
)

// reply reads "SOURCE [NAME|-] [NODE-ADDRESS]".
func reply(text string) Router {
	words := append(strings.Fields(text), "-", "-")
	var e icmpext.Extensions
	e.Node.Name = icmpext.NameOf(strings.TrimPrefix(words[1], "-"))
	e.Node.Address, _ = netip.ParseAddr(words[2])
	return Of(netip.MustParseAddr(words[0]), &e)
}

func TestTwoReplies(t *testing.T) {
	for _, c := range []struct {
		a, b        string
		alike, same bool
	}{
		{"10.0.0.1", "10.0.0.1", true, true},
		{"10.0.0.1", "10.0.0.2", false, false},
		{"10.0.0.1 b", "10.0.0.2 b", true, true},
		{"10.0.0.1 b", "10.0.0.1", true, true},
		{"10.0.0.1 b", "10.0.0.1 c", false, false},
		{"192.0.0.8", "192.0.0.8", true, false},
		{"192.0.0.8 b", "192.0.0.8", true, false},
		{"192.0.0.8 - fd00::1", "192.0.0.8 - fd00::1", true, true},
		{"192.0.0.8 - fd00::1", "192.0.0.8 - fd00::2", false, false},
		{"10.0.0.1 debian 10.9.0.1", "10.0.0.2 debian 10.9.0.2", false, false},
		{"10.0.0.1 b 10.9.0.1", "fd00::1 b fd09::1", true, true},
	} {
		a, b := reply(c.a), reply(c.b)
		if a.Alike(b) != c.alike || b.Alike(a) != c.alike || a.Same(b) != c.same || b.Same(a) != c.same {
			t.Errorf("%q and %q: alike %t, same %t", c.a, c.b, a.Alike(b), a.Same(b))
		}
	}
}

func TestFindingASenderAmongAHopsRouters(t *testing.T) {
	hop := []Router{reply("10.0.0.1 b"), reply("10.0.0.1 c"), reply("10.0.0.2 d"), reply("192.0.0.8 e"), reply("10.0.0.3")}
	const unknown, unclear = -1, -2
	for text, want := range map[string]int{
		"10.0.0.7 c": 1, "10.0.0.2": 2, "10.0.0.3 f": 4, "10.0.0.1": unclear, "192.0.0.8": unclear, "192.0.0.8 g": unknown, "10.0.0.9": unknown,
	} {
		got, isUnclear := Find(hop, func(r Router) Router { return r }, reply(text))
		if isUnclear {
			got = unclear
		}
		if got != want {
			t.Errorf("%q: got %d, want %d", text, got, want)
		}
	}
}

func TestOrderAndLabels(t *testing.T) {
	routers := []Router{reply("10.0.0.1 spine-10"), reply("10.0.0.2 spine-9"), reply("192.0.0.8 - fd00::1"), reply("10.0.0.10"), reply("10.0.0.9")}
	slices.SortFunc(routers, Router.Compare)
	var labels []string
	for _, r := range routers {
		labels = append(labels, r.Label())
	}
	if want := []string{"10.0.0.9", "10.0.0.10", "fd00::1", "spine-9", "spine-10"}; !slices.Equal(labels, want) {
		t.Errorf("%q", labels)
	}
}
