package exporter_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
)

const allowF = "--allow=10.2.0.0/24,fd00:2::2"

func TestHealthyPaths(t *testing.T) {
	t.Parallel()
	h := startExporter(t, "diamond", allowF)
	for _, query := range []string{"target=10.2.0.2", "target=fd00:2::2&protocol=TCP&family=6"} {
		a := h.probe(query)
		a.want(t, "probe_success 1", "whichhop_probe_hops 4", "whichhop_probe_paths 2", "whichhop_probe_dead_members 0",
			"whichhop_probe_graph_complete 1", `whichhop_probe_failed{reason="timeout"} 0`)
		if rtt := a.value("whichhop_probe_rtt_seconds"); rtt <= 0 || rtt > a.value("probe_duration_seconds") || rtt != a.value(`whichhop_probe_hop_rtt_seconds{ttl="4"}`) {
			t.Errorf("round trips:\n%s", a.body)
		}
	}
	for _, query := range []string{"protocol=icmp", "multipath=false"} {
		a := h.probe("target=10.2.0.2&" + query)
		a.want(t, "probe_success 1", "whichhop_probe_hops 4", `whichhop_probe_hop_replies{ttl="2"} 3`, `whichhop_probe_hop_info{address="10.1.0.2",router="b",ttl="1"} 1`)
		if strings.Contains(a.body, "whichhop_probe_paths") {
			t.Errorf("%s: one flow cannot count paths", query)
		}
	}
	h.get(exporterURL+"/metrics", "").want(t, `whichhop_exporter_requests_total{outcome="traced"} 4`, "whichhop_exporter_traces_in_flight 0")
	if a := h.get("http://10.1.0.1:9838/metrics", ""); a.status != 0 {
		t.Error("the exporter listens beyond loopback")
	}
}

func TestPathsMultiplyAcrossTiers(t *testing.T) {
	t.Parallel()
	network, want := labtest.Load(t, "clos"), 1
	for _, tier := range network.Tiers {
		want *= len(tier)
	}
	if a := startExporter(t, "clos", allowF).probe("target=10.2.0.2"); a.value("whichhop_probe_paths") != float64(want) {
		t.Errorf("want %d paths:\n%s", want, a.body)
	}
}

func TestFaults(t *testing.T) {
	t.Parallel()
	h := startExporter(t, "dead-branch", allowF, "--allow", "192.0.2.1")
	h.probe("target=10.2.0.2").want(t, "probe_success 1", "whichhop_probe_paths 1", "whichhop_probe_dead_members 1",
		`whichhop_probe_dead_member_info{interface="swp3",next_hop="10.4.0.2",router="b",ttl="1"} 1`)
	h.Sh("b", "ip route add prohibit 10.2.0.3")
	h.probe("target=10.2.0.3&multipath=false").want(t, "probe_success 0", "whichhop_probe_furthest_hop 1", `whichhop_probe_findings{kind="filtered"} 1`)
	h.probe("target=192.0.2.1").want(t, "probe_success 0", `whichhop_probe_failed{reason="local_failure"} 1`)
	h.probe("target=nowhere.invalid").want(t, "probe_success 0", `whichhop_probe_failed{reason="unresolved"} 1`)
}

func TestSilenceIsNotMisread(t *testing.T) {
	t.Parallel()
	const chain = "nft 'add table ip t; add chain ip t c { type filter hook %s priority 0; }; add rule ip t c %s drop'"
	h := startExporter(t, "diamond", allowF)
	h.Sh("d", fmt.Sprintf(chain, "forward", "oifname swp2"))
	h.probe("target=10.2.0.2").want(t, "probe_success 1", "whichhop_probe_black_holes 1", `whichhop_probe_findings{kind="black-hole"} 1`, "whichhop_probe_graph_complete 0",
		`whichhop_probe_black_hole_info{interface="swp2",next_hop="10.6.0.2",router="d",ttl="2"} 1`)
	h.Sh("d", "nft delete table ip t")
	for _, node := range []string{"b", "c", "d", "e"} {
		h.Node(node).StopDaemon()
		h.Sh(node, fmt.Sprintf(chain, "output", "icmp type time-exceeded"))
	}
	h.probe("target=10.2.0.2").want(t, "probe_success 1", "whichhop_probe_hops 4", "whichhop_probe_black_holes 0")
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	h := startExporter(t, "diamond", "--allow", "10.2.0.0/24")
	h.Sh("a", `nft 'add table inet t; add chain inet t c { type filter hook output priority 0; }; add rule inet t c udp dport 33434 counter'`)
	for query, want := range map[string]answer{
		"target=10.3.0.2":                 {http.StatusForbidden, "--allow"},
		"target=::ffff:10.3.0.2":          {http.StatusForbidden, "--allow"},
		"target=fd00:2::2":                {http.StatusForbidden, "--allow"},
		"target=localhost":                {http.StatusForbidden, "localhost is not in"},
		"":                                {http.StatusBadRequest, "name a host"},
		"target=10.2.0.2&target=10.3.0.2": {http.StatusBadRequest, "2 times"},
		"target=10.2.0.0/24":              {http.StatusBadRequest, "is a prefix"},
		"target=%3Cb%3E":                  {http.StatusBadRequest, "neither"},
		"target=10.2.0.2&module=x":        {http.StatusBadRequest, `unknown parameter "module"`},
		"target=10.2.0.2&protocol=sctp":   {http.StatusBadRequest, "udp, icmp, tcp"},
		"target=10.2.0.2&protocol=icmp&multipath=true": {http.StatusBadRequest, "needs protocol udp or tcp"},
	} {
		if got := h.probe(query); got.status != want.status || !strings.Contains(got.body, want.body) {
			t.Errorf("%s: %v, want %v", query, got, want)
		}
	}
	if counted := h.Sh("a", "nft list table inet t"); !strings.Contains(counted, "packets 0 ") {
		t.Errorf("a refused request sent probes:\n%s", counted)
	}
	for want, args := range map[string]string{
		"has host bits set": "--allow=10.0.0.1/8", "expected a prefix": "--allow=example.net", "needs an address": "--listen=",
		"from 1 to 1024": "--max-traces=0", "above 0": "--timeout=0s", "already in use": "--listen=127.0.0.1:9838",
	} {
		if out := h.Run("a", labtest.Program, "exporter", args); out.Status != 2 || !strings.Contains(out.Stderr, want) {
			t.Errorf("%s: %+v", args, out)
		}
	}
}

func TestOnlyWhatIsAllowed(t *testing.T) {
	t.Parallel()
	if a := startExporter(t, "diamond").probe("target=127.0.0.1"); a.status != http.StatusForbidden {
		t.Errorf("with no --allow: %v", a)
	}
	startExporter(t, "diamond", "--allow=127.0.0.1").probe("target=localhost&family=4").want(t, "probe_success 1", "whichhop_probe_paths 1")
}

func TestTimeAndConcurrencyAreBounded(t *testing.T) {
	t.Parallel()
	h := startExporter(t, "diamond", allowF, "--max-traces=1", "--max-hops=128")
	h.Sh("e", "ip route add blackhole 10.2.0.9")
	const endless = exporterURL + "/probe?target=10.2.0.9&multipath=false"
	h.get(endless, "2").want(t, "probe_success 0", `whichhop_probe_failed{reason="timeout"} 1`, `whichhop_probe_hop_replies{ttl="1"} 3`)

	inFlight := func(n string) func() bool {
		return func() bool { return h.get(exporterURL+"/metrics", "").has("whichhop_exporter_traces_in_flight " + n) }
	}
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	go h.getUntil(ctx, endless, "")
	h.await("the slow trace", inFlight("1"))
	if a := h.probe("target=10.2.0.2"); a.status != http.StatusServiceUnavailable || !strings.Contains(a.body, "--max-traces") {
		t.Errorf("past the limit: %v", a)
	}
	hangUp()
	h.await("the slot", inFlight("0"))
	h.probe("target=10.2.0.2").want(t, "probe_success 1")
}

func TestLocate(t *testing.T) {
	t.Parallel()
	h := startExporter(t, "clos", allowF)
	const link = `from="spine-2",incoming="swp2",kind="loss",outgoing="swp3",to="core-2",ttl="2"}`
	if err := h.Break("spine-2", "swp3", lab.Fault{LossPercent: 20}); err != nil {
		t.Fatal(err)
	}
	a := h.probe("target=10.2.0.2&mode=locate&loss=10")
	a.want(t, "probe_success 1", "whichhop_locate_conclusive 1", `whichhop_locate_faults{kind="loss"} 1`, `whichhop_locate_faults{kind="mtu"} 0`,
		`whichhop_locate_links{state="sound"} 17`, `whichhop_locate_fault_links{direction="forward",`+link+" 1")
	counted := "{" + strings.Replace(link, `kind="loss",`, "", 1)
	sent, lost := a.value("whichhop_locate_link_packets_sent"+counted), a.value("whichhop_locate_link_packets_lost"+counted)
	if ratio := a.value(`whichhop_locate_fault_loss_ratio{direction="forward",` + link); lost == 0 || lost >= sent || ratio < 0.05 || ratio > 0.6 {
		t.Errorf("%v of %v lost, and a ratio of %v:\n%s", lost, sent, ratio, a.body)
	}
	h.get(exporterURL+"/probe?target=10.2.0.2&mode=locate&loss=0.001", "2.5").want(t, "probe_success 1", "whichhop_locate_conclusive 0")
	for _, query := range []string{"loss=1", "mode=locate&loss=0", "mode=locate&multipath=true", "mode=ping"} {
		if a := h.probe("target=10.2.0.2&" + query); a.status != http.StatusBadRequest {
			t.Errorf("%s: %+v", query, a)
		}
	}
}
