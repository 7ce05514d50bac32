package natural

import (
	"strings"
	"testing"
)

func TestList(t *testing.T) {
	for names, want := range map[string]string{
		"swp10 swp2 swp9 swp2 swp3": "swp2–3, 9–10",
		"b a r1 s2":                 "a, b, r1, s2",
		"eth eth0 eth1 lo":          "lo, eth, eth0–1",
		"10.0.0.2 10.0.1.2":         "10.0.0.2, 10.0.1.2",
	} {
		if got := List(strings.Fields(names)); got != want {
			t.Errorf("%s: %s", names, got)
		}
	}
}
