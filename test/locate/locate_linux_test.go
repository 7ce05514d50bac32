// Package locate_test breaks cables between kernel routers, and has the program name them.
package locate_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/view/watch"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const target4, target6 = "10.2.0.2", "fd00:2::2"

// together runs all the tests at once, since each spends its time waiting.
func together(t *testing.T, tests map[string]func(*testing.T)) {
	t.Parallel()
	var running sync.WaitGroup
	for name, test := range tests {
		running.Go(func() { t.Run(name, test) })
	}
	running.Wait()
}

func broken(t testing.TB, network *lab.Network, node, device string, f lab.Fault) *labtest.Lab {
	t.Helper()
	l := labtest.Start(t, network)
	if err := l.Break(node, device, f); err != nil {
		t.Fatal(err)
	}
	return l
}

// withLinuxLimits undoes the lab's own settings.
func withLinuxLimits(network *lab.Network) *lab.Network {
	for i := range network.Nodes {
		network.Nodes[i].Sysctls = append(network.Nodes[i].Sysctls, "ipv4/icmp_ratemask=6168", "ipv6/icmp/ratemask=0-1,3-127")
	}
	return network
}

func parse(t testing.TB, out labtest.Output) (r locate.Result) {
	t.Helper()
	if err := json.Unmarshal([]byte(out.Stdout), &r); err != nil || r.Clear() != (out.Status == 0) || out.Status > 1 {
		t.Fatalf("%v: %+v", err, out)
	}
	return r
}

func search(t testing.TB, l *labtest.Lab, args ...string) locate.Result {
	t.Helper()
	return parse(t, l.Run("a", labtest.Program, append([]string{"locate", "-n", "--format", "json"}, args...)...))
}

// onlyFault wants one fault on the way there, whose links' labels match a pattern.
func onlyFault(t testing.TB, r locate.Result, kind locate.Kind, pattern string) locate.Fault {
	t.Helper()
	if len(r.Faults) != 1 {
		t.Fatalf("%+v\n%s", r.Faults, r.Summary)
	}
	f, labels := r.Faults[0], []string{}
	for _, l := range f.Links {
		labels = append(labels, l.Label)
	}
	if f.Kind != kind || f.Direction != locate.Forward || !regexp.MustCompile("^"+pattern+"$").MatchString(strings.Join(labels, ", ")) {
		t.Fatalf("want %s on %s: %s", kind, pattern, f.Message)
	}
	return f
}

const cable = "spine-2 swp4 -> core-3 swp2"

func TestFiftyCables(t *testing.T) {
	tests := map[string]func(*testing.T){}
	for _, target := range []string{target4, target6} {
		tests["loss, with every limit at its default, to "+target] = func(t *testing.T) {
			r := search(t, broken(t, withLinuxLimits(labtest.Load(t, "fabric")), "spine-2", "swp4", lab.Fault{LossPercent: 1}), target)
			if f := onlyFault(t, r, locate.Loss, cable); f.LossPercent < 0.3 || f.LossPercent > 4 || len(r.Links) != 50 {
				t.Errorf("%d links: %s", len(r.Links), f.Message)
			}
		}
		tests["a black hole and large packets, to "+target] = func(t *testing.T) {
			l := broken(t, labtest.Load(t, "fabric"), "spine-2", "swp4", lab.Fault{LossPercent: 100})
			port := onlyFault(t, search(t, l, "--loss", "5", target), locate.BlackHole, `spine-2 swp4 -> \S+`).SourcePorts[0]
			if r := l.Trace("a", "-T", "-p", "33434", "--sport", fmt.Sprint(port), "-q1", "-m3", "-w1", target); r.Hops[1].Responders[0].Extensions.Outgoing.Name.String() != "swp4" {
				t.Errorf("port %d does not repeat the fault: %+v", port, r.Hops)
			}
			if err := l.Break("spine-2", "swp4", lab.Fault{MTU: 1400}); err != nil {
				t.Fatal(err)
			}
			if f := onlyFault(t, search(t, l, "--loss", "5", target), locate.MTU, cable); f.MTU != 1400 {
				t.Error(f.Message)
			}
		}
	}
	together(t, tests)
}

func TestOtherNetworks(t *testing.T) {
	together(t, map[string]func(*testing.T){
		"healthy": func(t *testing.T) {
			out := labtest.Start(t, labtest.Load(t, "clos")).Run("a", labtest.Program, "locate", "-n", "--loss", "5", target4, target6)
			if out.Status != 0 || !strings.HasPrefix(out.Stdout, "no fault: ") || out.Stderr != "" {
				t.Errorf("%+v", out)
			}
		},
		"no daemon": func(t *testing.T) {
			network := labtest.Load(t, "clos")
			network.Serve = ""
			onlyFault(t, search(t, broken(t, network, "spine-2", "swp3", lab.Fault{LossPercent: 10}), "--loss", "5", target4), locate.Loss, `10.4.0.2 -> 10.6.0.2`)
		},
		"the way back": func(t *testing.T) {
			r := search(t, broken(t, labtest.Load(t, "clos"), "core-1", "swp1", lab.Fault{LossPercent: 10, OneWay: true}), "--loss", "5", "--time", "20s", target4)
			if len(r.Faults) != 1 || r.Faults[0].Links != nil || r.Faults[0].Direction == locate.Forward {
				t.Errorf("%+v\n%s", r.Faults, r.Summary)
			}
		},
		"beneath a tunnel": func(t *testing.T) {
			network, err := lab.Load("testdata/two-underlays.toml")
			if err != nil {
				t.Fatal(err)
			}
			r := search(t, broken(t, network, "u2", "swp2", lab.Fault{LossPercent: 20}), "--loss", "10", target4)
			onlyFault(t, r, locate.Loss, "underlay u2 swp2 -> underlay u3 swp2")
		},
		"a target that answers nothing": func(t *testing.T) {
			out := broken(t, labtest.Load(t, "diamond"), "e", "swp3", lab.Fault{LossPercent: 100}).Run("a", labtest.Program, "locate", "-n", "--time", "3s", target4)
			if out.Status != 1 || !strings.HasPrefix(out.Stdout, "could not tell: 10.2.0.2 answers nothing") {
				t.Errorf("%+v", out)
			}
		},
		"balancing by packet": func(t *testing.T) {
			l := labtest.Start(t, labtest.Load(t, "diamond"))
			l.Sh("b", `ip route add 10.2.0.0/24 via 10.3.0.2 table 1; ip route add 10.2.0.0/24 via 10.4.0.2 table 2
				ip rule add fwmark 1/3 table 1; ip rule add fwmark 2/3 table 2
				nft 'table ip t { chain c { type filter hook prerouting priority -300; meta mark set numgen random mod 2 offset 1; }; }'`)
			if out := l.Run("a", labtest.Program, "locate", "-n", target4); out.Status != 1 || !strings.HasPrefix(out.Stdout, "could not tell: one flow takes several paths") {
				t.Errorf("%+v", out)
			}
		},
		"no privilege": func(t *testing.T) {
			l := broken(t, labtest.Load(t, "clos"), "spine-2", "swp3", lab.Fault{LossPercent: 10})
			r := parse(t, l.Run("a", "setpriv", "--reuid=65534", labtest.Program, "locate", "-n", "--loss", "5", "--format", "json", target4))
			if onlyFault(t, r, locate.Loss, "spine-2 swp3 -> core-2 swp2"); r.Protocol != trace.UDP || !strings.Contains(r.Notes[0], "TCP needs root") {
				t.Errorf("%s: %q", r.Protocol, r.Notes)
			}
		},
		"Ctrl-C": func(t *testing.T) {
			l := labtest.Start(t, labtest.Load(t, "diamond"))
			r := parse(t, l.Run("a", "timeout", "--preserve-status", "-sINT", "3", labtest.Program, "locate", "-n", "--loss", "0.001", "--format", "json", target4))
			if r.Summary != "could not tell: the run was interrupted" || r.ProbesSent == 0 {
				t.Errorf("%+v", r)
			}
		},
		"watch": func(t *testing.T) {
			l := broken(t, labtest.Load(t, "clos"), "spine-2", "swp3", lab.Fault{LossPercent: 30})
			out := l.Run("a", labtest.Program, "watch", "-n", "--multipath", "-c", "60", "--interval", "0.02", "--format", "json", target4)
			var r watch.Report
			if err := json.Unmarshal([]byte(out.Stdout), &r); err != nil {
				t.Fatal(err, out)
			}
			if !strings.Contains(fmt.Sprint(r.Findings), "lossy-link 2 loss on spine-2 swp3 -> core-2 swp2: ") {
				t.Error(r.Findings)
			}
		},
	})
}
