package policy

import (
	"strings"
	"testing"
)

func TestWarnings(t *testing.T) {
	rule := func(from, more string) string { return "[[rule]]\nfrom = [" + from + "]\n" + more + "\n" }
	const node, wide, narrow = "reveal = ['node']\n", "'10.0.0.0/8'", "'10.1.0.0/16'"
	for name, c := range map[string]struct{ config, want string }{
		"nothing":              {"", ""},
		"narrow first":         {rule(narrow, node) + rule(wide, node), ""},
		"wide first":           {rule(wide, node) + rule(narrow, node), "rule 2 (line 5) never applies: it is shadowed by rule 1"},
		"two halves":           {rule("'10.0.0.0/9'", node) + rule("'10.128.0.0/9'", node) + rule(wide, node), "shadowed by rule 1 and rule 2"},
		"one half":             {rule("'10.0.0.0/9'", node) + rule(wide, node), ""},
		"to the last address":  {rule("'0.0.0.0/0'", node) + rule("'255.0.0.0/8'", node), "shadowed"},
		"the other family":     {rule("'0.0.0.0/0'", node) + rule("'10.0.0.0/8', 'fd00::/8'", node), ""},
		"one interface first":  {rule(wide, node+"interfaces = ['swp1']") + rule(wide, node+"interfaces = ['swp*']"), ""},
		"its pattern first":    {rule(wide, node+"interfaces = ['swp*']") + rule(wide, node+"interfaces = ['swp1']"), "shadowed"},
		"one VRF first":        {rule(wide, node+"vrfs = ['red']") + rule(wide, node), ""},
		"no reveal":            {rule(wide, ""), "rule 1 (line 1) reveals nothing"},
		"no fields":            {rule(wide, node+"fields = []"), "reveals nothing"},
		"an exception":         {rule(narrow, "") + rule(wide, node), ""},
		"state with no list":   {rule(wide, "reveal = ['node', 'neighbor-state']"), "only the multipath object"},
		"next hop, no address": {rule(wide, "reveal = ['node', 'next-hop']\nfields = ['name']"), "no field but its address"},
		"underlay unrevealed":  {"[underlay]\nfrom = [" + wide + "]", "no rule reveals them"},
		"only a tail-end":      {"[underlay]\npropagate_ttl = true", ""},
		"PROBE for no one":     {"[probe]\nenabled = true", "enabled for no one"},
		"PROBE lists apart":    {"[probe]\nenabled = true\nlocal_from = ['fd00::/8']\nby_name = [" + wide + "]", "enabled for no one"},
		"PROBE for some":       {"[probe]\nenabled = true\nby_name = [" + wide + "]", ""},
		"neighbours by name":   {"[probe]\nenabled = true\nneighbor_from = [" + wide + "]\nby_name = [" + wide + "]", "neighbor_from"},
		"PROBE off":            {"[probe]\nby_index = [" + wide + "]", "PROBE is off"},
	} {
		p, err := load(t, c.config)
		if err != nil {
			t.Fatal(name, err)
		}
		got := p.Warnings()
		if c.want == "" && got != nil || c.want != "" && (len(got) != 1 || !strings.Contains(got[0].Message, c.want) || got[0].Mend == "") {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
}
