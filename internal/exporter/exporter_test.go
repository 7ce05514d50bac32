package exporter

import (
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

func TestTimeout(t *testing.T) {
	const limit = 30 * time.Second
	for header, want := range map[string]time.Duration{
		"": limit, "10": 9500 * time.Millisecond, "0.5": 250 * time.Millisecond, "60": limit, "1e300": limit, "Inf": limit,
		"0": 0, "-1": 0, "NaN": 0, "10s": 0,
	} {
		if got, err := timeout(header, limit); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: %v, %v; want %v", header, got, err, want)
		}
	}
}

func TestRoutersCannotFillOrPoisonTheStore(t *testing.T) {
	graph := &trace.Graph{Nodes: []trace.Node{{ID: "n1", TTL: 1, Name: "<b>\"{{x}}`\n\xff\u202e" + strings.Repeat("long", 60)}}}
	hop := trace.Hop{TTL: 1}
	for a := netip.MustParseAddr("192.0.2.0"); len(hop.Responders) < 1000; a = a.Next() {
		hop.Responders = append(hop.Responders, trace.Responder{Address: a, RTTMillis: []float64{1}})
		graph.Links = append(graph.Links, trace.Link{From: "n1", NextHop: a, State: icmpext.StateFailed})
	}
	metrics := newPage()
	metrics.trace(trace.Result{Hops: []trace.Hop{hop}, Graph: graph}, true)
	families, err := metrics.Gather()
	if err != nil {
		t.Fatal(err)
	}
	plain, full := regexp.MustCompile(`^[\w.?]{0,64}$`), 0
	for _, family := range families {
		if n := len(family.GetMetric()); n == maxSeries {
			full++
		} else if n > maxSeries {
			t.Errorf("%s has %d series", family.GetName(), n)
		}
		for _, m := range family.GetMetric() {
			for _, label := range m.GetLabel() {
				if !plain.MatchString(label.GetValue()) {
					t.Fatalf("%s has the label %q", family.GetName(), label.GetValue())
				}
			}
		}
	}
	if full != 2 {
		t.Errorf("%d metrics are at the limit, want those of the hops and the dead members", full)
	}
}

func FuzzRequest(f *testing.F) {
	f.Add("target=fe80::1%25eth0&protocol=TCP&family=6", "9.5")
	f.Add("target=a&mode=Locate&loss=0.5", "30")
	f.Add("target=a&target=b;multipath=1", "NaN")
	f.Fuzz(func(t *testing.T, query, seconds string) {
		r := &http.Request{URL: &url.URL{RawQuery: query}, Header: http.Header{timeoutHeader: {seconds}}}
		q, err := parseRequest(r, Config{Timeout: time.Minute})
		if err == nil && (q.host == "" || q.timeout < 0 || q.timeout > time.Minute || q.options.Multipath && q.options.Protocol == trace.ICMP) {
			t.Errorf("accepted %+v", q)
		}
	})
}
