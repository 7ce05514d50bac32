// Package bulk_test traces many targets at once through kernel routers.
package bulk_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// The host f answers for all of far4. Linux sends an IPv6 error only from an
// address that it has been given, so of far6 it has the first few.
const far4, far6, owned6 = "10.64.0.0/10", "fd64::/64", 200

// chain builds a -- b -- c -- d -- e -- f, with no limit on ICMP errors. serve
// is the routers' configuration, if they are to run the daemon.
func chain(t testing.TB, serve string) *labtest.Lab {
	t.Helper()
	network := &lab.Network{Serve: serve}
	network.AddTiers([][]string{{"b"}, {"c"}, {"d"}, {"e"}})
	for i, link := range []int{1, 3, 4, 5, 2} {
		node := &network.Nodes[i]
		node.Routes = append(node.Routes, fmt.Sprintf("%s via 10.%d.0.2", far4, link), fmt.Sprintf("%s via fd00:%d::2", far6, link))
	}
	l := labtest.Start(t, network)
	given := listFile(t, "address add "+strings.Join(addresses(far6, owned6), " dev lo nodad\naddress add ")+" dev lo nodad")
	l.Sh("f", "ip route add local "+far4+" dev lo; ip -batch "+given)
	for _, prefix := range []string{far4, far6} { // so that every neighbour is known
		l.Trace("a", addresses(prefix, 1)[0])
	}
	return l
}

func addresses(prefix string, n int) (list []string) {
	for a := netip.MustParsePrefix(prefix).Addr().Next(); len(list) < n; a = a.Next() {
		list = append(list, a.String())
	}
	return list
}

func listFile(t testing.TB, lines ...string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "targets")
	if err := os.WriteFile(file, []byte(strings.Join(lines, "\n")+"\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	return file
}

func bulkArgs(file string, more ...string) []string {
	return append([]string{"trace", "-n", "--format", "json", "--targets", file}, more...)
}

func results(t testing.TB, r io.Reader) func(func(trace.Result) bool) {
	return func(yield func(trace.Result) bool) {
		for lines := json.NewDecoder(r); lines.More(); {
			var result trace.Result
			if err := lines.Decode(&result); err != nil {
				t.Fatal(err)
			}
			if !yield(result) {
				return
			}
		}
	}
}

// checkWhole demands one result for each target, with the chain's five hops and
// a reply to each of their probes.
func checkWhole(t testing.TB, output io.Reader, targets []string, queries int) {
	t.Helper()
	var traced []string
	for r := range results(t, output) {
		want := []string{"10.1.0.2", "10.3.0.2", "10.4.0.2", "10.5.0.2", r.Target.Name}
		if r.Target.Address.Is6() {
			want = []string{"fd00:1::2", "fd00:3::2", "fd00:4::2", "fd00:5::2", r.Target.Name}
		}
		if !r.Reached || !slices.EqualFunc(r.Hops, want, func(h trace.Hop, address string) bool {
			return len(h.Responders) == 1 && h.Responders[0].Address.String() == address && len(h.Responders[0].RTTMillis) == queries
		}) {
			text, _ := json.Marshal(r)
			t.Fatalf("a hop is lost or wrong: %s", text)
		}
		traced = append(traced, r.Target.Name)
	}
	if slices.Sort(traced); !slices.Equal(traced, slices.Sorted(slices.Values(targets))) {
		t.Fatalf("%d results do not match the %d targets", len(traced), len(targets))
	}
}
