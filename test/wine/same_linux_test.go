package wine_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

const target4, target6 = "10.2.0.2", "fd00:2::2"

// timed matches the values that depend on timing.
var timed = regexp.MustCompile(`"(\w+_ms|started|probes_sent)":(\[[^]]*]|[^,}]*)`)

// same wants both binaries to give one JSON and status but for the times, and that to hold each of the wants.
func (b *bench) same(command string, wants ...string) (windows labtest.Output) {
	b.t.Helper()
	untimed := func(out labtest.Output) labtest.Output {
		lines := strings.Split(timed.ReplaceAllString(out.Stdout, `"$1":0`), "\n")
		slices.Sort(lines) // those of a list come as their traces end
		out.Stdout = strings.Join(lines, "\n")
		return out
	}
	args := append(strings.Fields(command), "--format", "json")
	windows = b.windows(args...)
	if diff := cmp.Diff(untimed(b.linux(args...)), untimed(windows)); diff != "" {
		b.t.Errorf("%s (-Linux +Windows):\n%s", command, diff)
	}
	for _, want := range wants {
		if !strings.Contains(windows.Stdout, want) {
			b.t.Errorf("%s: no %s in %+v", command, want, windows)
		}
	}
	return windows
}

func (b *bench) result(out labtest.Output) (r trace.Result) {
	b.t.Helper()
	if err := json.Unmarshal([]byte(out.Stdout), &r); err != nil {
		b.t.Fatalf("%v: %+v", err, out)
	}
	return r
}

// patient fixes the flow, and gives each reply the whole wait, so that a busy machine loses none.
const patient = " -n --sport 40000 -w 20,0,0 "

func TestTracingGivesWhatLinuxGives(t *testing.T) {
	t.Parallel()
	b := start(t, "diamond")
	whole := []string{`"reached":true`, `"node":{"name":"e"}`, `"outgoing":{`, `"multipath":{"total":2`}
	for _, target := range []string{target4, target6} {
		for _, kind := range []string{"--udp", "--icmp"} {
			for _, hop := range b.result(b.same("trace "+kind+patient+target, whole...)).Hops {
				// By Go's own clock, most would take no time, which is given as a microsecond.
				if times := hop.Responders[0].RTTMillis; len(times) != 3 || slices.Min(times) <= 0.001 {
					t.Errorf("%s to %s, hop %d: %v", kind, target, hop.TTL, times)
				}
			}
		}
		b.same("watch --report -c 3 --interval 0.05"+patient+target, append(whole, `"rounds":3,"loss_percent":0`)...)
	}
	b.same("trace -s 10.1.0.1 -i eth0"+patient+target4, whole...)

	list := filepath.Join(t.TempDir(), "hosts.txt")
	if err := os.WriteFile(list, []byte(target4+"\r\n"+target6+"\r\n10.5.0.2\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	b.Sh("b", "ip route add 10.5.0.0/24 via 10.3.0.2")
	b.same("trace --targets "+list+patient, `"address":"fd00:2::2"},"protocol"`, `"address":"10.5.0.2"},"protocol"`)

	if out := b.windows(strings.Fields("watch --report -c 2 --interval 0.05" + patient + target4)...); !strings.HasSuffix(out.Stdout, "no loss in 2 rounds\n") {
		t.Errorf("%+v", out)
	}
}

func TestMTUGivesWhatLinuxGives(t *testing.T) {
	t.Parallel()
	b := start(t, "diamond")
	b.same("trace -F"+patient+target4+" 2000", "whose MTU is 1500")
	b.Sh("e", "ip link set swp3 mtu 1400")
	b.same("trace --mtu"+patient+target4, `"mtu":1400`, `"reached":true`)
}

// links names each link of a graph by what does not depend on the flows that found it.
func links(g *trace.Graph) (all []string) {
	names := map[string]string{}
	for _, node := range g.Nodes {
		names[node.ID] = node.Name
	}
	for _, link := range g.Links {
		link.From, link.To = names[link.From], names[link.To]
		text, _ := json.Marshal(link)
		all = append(all, string(text))
	}
	slices.Sort(all)
	return all
}

func TestMultipathGivesWhatLinuxGives(t *testing.T) {
	t.Parallel()
	b := start(t, "clos")
	for _, target := range []string{target4, target6} {
		args := strings.Fields("trace -n --multipath -w 20,0,0 --format json " + target)
		want, got := b.result(b.linux(args...)), b.result(b.windows(args...))
		if diff := cmp.Diff(links(want.Graph), links(got.Graph)); diff != "" || !want.Graph.Complete || len(got.Findings) > 0 {
			t.Errorf("to %s: findings %v, links (-Linux +Windows):\n%s", target, got.Findings, diff)
		}
		// Wine 8 lists no IPv6 routes, so it cannot be known there that this host has one way out.
		if target == target4 && !got.Graph.Complete {
			t.Error("the graph is not complete")
		}
	}
}

func TestLocateNamesTheCable(t *testing.T) {
	t.Parallel()
	b := start(t, "clos")
	if err := b.Break("spine-2", "swp3", lab.Fault{LossPercent: 20}); err != nil {
		t.Fatal(err)
	}
	if out := b.windows("locate", "-n", "--loss", "10", target4); out.Status != 1 || !strings.HasPrefix(out.Stdout, "loss on spine-2 swp3 -> core-2 swp2: ") {
		t.Errorf("%+v", out)
	}
}

func TestProbeGivesWhatLinuxGives(t *testing.T) {
	t.Parallel()
	b := start(t, "probe")
	for _, proxy := range []string{"10.1.0.2", "fd00:1::2"} {
		b.same("probe -c1 -i20 --name swp4 "+proxy, `"replied":true`, `"active":true`)
		b.same("probe -c1 -i20 --name swp99 "+proxy, "No such interface")
	}
}

func TestExporterTraces(t *testing.T) {
	t.Parallel()
	b := start(t, "diamond")
	b.background("env", append(b.inWine, "exporter", "--allow", "10.2.0.0/24")...)
	const get = `exec 3<>/dev/tcp/127.0.0.1/9838; printf 'GET /probe?target=10.2.0.2 HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n' >&3; cat <&3`
	if got := b.await("HTTP/", "bash", "-c", get); !strings.Contains(got, "\nprobe_success 1\n") || !strings.Contains(got, `router="e",ttl="3"} 1`) {
		t.Error(got)
	}
}
