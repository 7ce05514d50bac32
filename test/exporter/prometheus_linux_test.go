package exporter_test

import (
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

func TestPromtoolAcceptsWhatWeShip(t *testing.T) {
	t.Parallel()
	promtool(t, "", "check", "config", filepath.Join(shipped, "prometheus.yml"))
	promtool(t, "", "check", "rules", "--lint-fatal", filepath.Join(shipped, "alerts.yml"))
	promtool(t, "", "test", "rules", "testdata/alerts_test.yml")
}

// TestPrometheusScrapes runs the shipped files with shorter times, against the
// exporter and a daemon.
func TestPrometheusScrapes(t *testing.T) {
	t.Parallel()
	h := startExporter(t, "dead-branch", allowF)
	const daemon = "10.1.0.2:9837" // on router b
	h.Serve("b", labtest.Load(t, "dead-branch").Serve+"[metrics]\nlisten = '"+daemon+"'\n")
	dir := copyShipped(t, "127.0.0.1:9837", daemon, "interval: 1m", "interval: 5s", "timeout: 20s", "timeout: 5s", "for: 5m", "for: 0s",
		"interval: 2m", "interval: 10s", "timeout: 30s", "timeout: 10s", "[locate]", "[locate], loss: ['50']")
	h.background("prometheus", "--config.file", filepath.Join(dir, "prometheus.yml"), "--storage.tsdb.path", t.TempDir(), "--web.listen-address", "127.0.0.1:9090")
	for _, query := range []string{
		`probe_success{instance="10.2.0.2"} == 1`,
		`whichhop_probe_hops{instance="fd00:2::2"} == 4`,
		`whichhop_locate_fault_links{job="whichhop-locate",kind="black-hole",from="b",outgoing="swp3"}`,
		`whichhop_exporter_requests_total{outcome="traced"}`,
		`whichhop_replies_total{job="whichhop-daemon",reply="extended"} > 0`,
		`ALERTS{alertname="WhichhopDeadMember",alertstate="firing",router="b",interface="swp3"}`,
	} {
		h.await(query, func() bool {
			return strings.Contains(h.get("http://127.0.0.1:9090/api/v1/query?query="+url.QueryEscape(query), "").body, `"value":`)
		})
	}
	// A rule about a misspelt metric is valid, and never fires.
	page := h.get("http://"+daemon+"/metrics", "")
	page.want(t, "whichhop_config_last_reload_successful 1")
	pages := page.body + h.probe("target=10.2.0.2").body + h.probe("target=10.2.0.2&mode=locate&loss=50").body + h.get(exporterURL+"/metrics", "").body
	rules, err := os.ReadFile(filepath.Join(shipped, "alerts.yml"))
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range regexp.MustCompile(`whichhop_\w+`).FindAllString(string(rules), -1) {
		if !strings.Contains(pages, "# TYPE "+name+" ") {
			t.Errorf("the rules use %s, which nothing serves", name)
		}
	}
}
