// Package exporter_test runs the exporter, and Prometheus, in lab networks.
package exporter_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const exporterURL = "http://127.0.0.1:9838"

// host is node a of a lab, where the exporter and its callers run.
type host struct {
	*labtest.Lab
	t *testing.T
}

func startExporter(t *testing.T, network string, args ...string) host {
	t.Helper()
	h := host{labtest.Start(t, labtest.Load(t, network)), t}
	h.background(labtest.Program, append([]string{"exporter"}, args...)...)
	h.await("the exporter", func() bool { return h.get(exporterURL+"/metrics", "").status == http.StatusOK })
	return h
}

// background runs a server until the test ends, and shows its log on failure.
func (h host) background(program string, args ...string) {
	h.t.Helper()
	testenv.NeedProgram(h.t, program)
	var log strings.Builder
	cmd := exec.CommandContext(h.t.Context(), program, args...)
	cmd.Stderr = &log
	if err := h.Node("a").Start(cmd); err != nil {
		h.t.Fatal(err)
	}
	h.t.Cleanup(func() {
		if _ = cmd.Wait(); h.t.Failed() {
			h.t.Logf("%s:\n%s", program, &log)
		}
	})
}

func (h host) await(what string, holds func() bool) {
	h.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			h.t.Fatal("gave up waiting for ", what)
		}
	}
}

// answer has status 0, and the error as its body, if there was no answer.
type answer struct {
	status int
	body   string
}

func (h host) get(url, scrapeTimeout string) answer {
	return h.getUntil(h.t.Context(), url, scrapeTimeout)
}

func (h host) getUntil(ctx context.Context, url, scrapeTimeout string) answer {
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = h.Node("a").Do(func() error { conn, err = net.Dial(network, address); return err })
			return conn, err
		},
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return answer{body: err.Error()}
	}
	request.Header.Set("X-Prometheus-Scrape-Timeout-Seconds", scrapeTimeout)
	response, err := client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body) // a short body fails the caller's check
	return answer{response.StatusCode, string(body)}
}

func (h host) probe(query string) answer { return h.get(exporterURL+"/probe?"+query, "") }

func (a answer) has(sample string) bool { return strings.Contains(a.body, "\n"+sample+"\n") }

func (a answer) value(series string) float64 {
	_, rest, _ := strings.Cut(a.body, "\n"+series+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, _ := strconv.ParseFloat(text, 64)
	return value
}

// want demands samples, on a page that promtool finds no fault with.
func (a answer) want(t *testing.T, samples ...string) {
	t.Helper()
	for _, sample := range samples {
		if a.status != http.StatusOK || !a.has(sample) {
			t.Fatalf("no %s in:\n%d %s", sample, a.status, a.body)
		}
	}
	promtool(t, a.body, "check", "metrics")
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	testenv.NeedProgram(t, "promtool")
	cmd := exec.CommandContext(t.Context(), "promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%s: %v\n%s", cmd, err, out)
	}
}

const shipped = "../../deploy/prometheus"

// copyShipped copies the shipped files with some text replaced, and returns their folder.
func copyShipped(t *testing.T, oldNew ...string) string {
	t.Helper()
	dir := t.TempDir()
	for _, name := range []string{"prometheus.yml", "alerts.yml"} {
		text, err := os.ReadFile(filepath.Join(shipped, name))
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), []byte(strings.NewReplacer(oldNew...).Replace(string(text))), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}
