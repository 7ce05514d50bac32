package exporter_test

import (
	"net/url"
	"path/filepath"
	"strings"
	"testing"
)

func TestPromtoolAcceptsWhatWeShip(t *testing.T) {
	t.Parallel()
	promtool(t, "", "check", "config", filepath.Join(shipped, "prometheus.yml"))
	promtool(t, "", "check", "rules", "--lint-fatal", filepath.Join(shipped, "alerts.yml"))
	promtool(t, "", "test", "rules", "testdata/alerts_test.yml")
}

// TestPrometheusScrapes runs the shipped files with shorter times.
func TestPrometheusScrapes(t *testing.T) {
	t.Parallel()
	h := startExporter(t, "dead-branch", allowF)
	dir := copyShipped(t, "interval: 1m", "interval: 5s", "timeout: 20s", "timeout: 5s", "for: 5m", "for: 0s")
	h.background("prometheus", "--config.file", filepath.Join(dir, "prometheus.yml"), "--storage.tsdb.path", t.TempDir(), "--web.listen-address", "127.0.0.1:9090")
	for _, query := range []string{
		`probe_success{instance="10.2.0.2"} == 1`,
		`whichhop_probe_hops{instance="fd00:2::2"} == 4`,
		`whichhop_exporter_requests_total{outcome="traced"}`,
		`ALERTS{alertname="WhichhopDeadMember",alertstate="firing",router="b",interface="swp3"}`,
	} {
		h.await(query, func() bool {
			return strings.Contains(h.get("http://127.0.0.1:9090/api/v1/query?query="+url.QueryEscape(query), "").body, `"value":`)
		})
	}
}
