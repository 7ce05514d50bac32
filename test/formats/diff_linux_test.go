package formats_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/view/pathdiff"
)

const muteICMP = `nft 'table ip t { chain o { type filter hook output priority 0; ip protocol icmp drop; }; }'`

func TestDiffOfChangedNetworks(t *testing.T) {
	t.Parallel()
	const onlyC = "ip route replace 10.2.0.0/24 via 10.3.0.2"
	for name, c := range map[string]struct {
		flag, setUp, node, change string
		want                      []string
	}{
		"nothing":            {"--multipath", "true", "b", "true", nil},
		"nothing, one flow":  {"-q3", onlyC, "b", "true", nil},
		"a router is silent": {"-q1", onlyC, "c", muteICMP, nil},
		"a path goes": {"--multipath", "true", "b", onlyC, []string{
			"b: no longer has path swp3 via 10.4.0.2 to d", "d: no longer on the path (10.4.0.2)", "e: no longer has incoming interface swp2"}},
		"a path dies": {"--multipath", "true", "b", "ip link set swp3 down; ip link set swp3 up; " +
			"nft 'table arp t { chain i { type filter hook input priority 0; iifname swp3 drop; }; }'; " +
			"ip route replace 10.2.0.0/24 nexthop via 10.3.0.2 nexthop via 10.4.0.2", []string{
			"b: path swp3 via 10.4.0.2 is dead, was alive", "finding: b: next hop 10.4.0.2 on swp3 does not answer ARP",
			"d: no longer on the path (10.4.0.2)", "e: no longer has incoming interface swp2"}},
		"an MTU": {"--multipath", "true", "c", "ip link set swp2 mtu 1400", []string{"c: swp2 has MTU 1400, was 1500"}},
		"rerouted": {"-q1", onlyC, "b", "ip route replace 10.2.0.0/24 via 10.4.0.2", []string{
			"b: no longer has path swp2 via 10.3.0.2 to c", "b: new path swp3 via 10.4.0.2 to d",
			"c: no longer on the path (10.3.0.2)", "d: new on the path (10.4.0.2)", "e: incoming interface is swp2, was swp1"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.Start(t, labtest.Load(t, "diamond"))
			l.Sh("b", c.setUp)
			args := []string{"trace", "-n", "--format", "json", c.flag, "10.2.0.2"}
			before := save(t, "before.json", l.Run("a", labtest.Program, args...).Stdout)
			l.Sh(c.node, c.change)
			after := l.Run("a", labtest.Program, args...).Stdout

			out := run(t, after, labtest.Program, "diff", "--format", "json", before, "-")
			var d pathdiff.Diff
			must(t, json.Unmarshal([]byte(out.Stdout), &d))
			var got []string
			for _, change := range d.Changes {
				got = append(got, change.Message)
			}
			if diff := cmp.Diff(c.want, got); diff != "" || out.Status != min(len(c.want), 1) || d.Changed != (c.want != nil) {
				t.Errorf("status %d: %s\n%s%s", out.Status, diff, read(t, before), after)
			}
			text := run(t, after, labtest.Program, "diff", before, "-")
			for _, want := range c.want {
				if !strings.Contains(text.Stdout, want) || text.Status != 1 {
					t.Errorf("%+v lacks %q", text, want)
				}
			}
		})
	}
}

func TestDiffPairsTargets(t *testing.T) {
	t.Parallel()
	lines := strings.SplitAfter(read(t, released+"clos.json"), "\n")
	out := run(t, read(t, released+"silent.json")+lines[1], labtest.Program, "diff", released+"clos.json", "-")
	want := `path to 10.2.0.99: 1 change
    + only in the new file
path to fd00:2::2: no change
path to 10.2.0.2: 1 change
    - only in the old file
`
	if diff := cmp.Diff(labtest.Output{Stdout: want, Status: 1}, out); diff != "" {
		t.Error(diff)
	}
}
