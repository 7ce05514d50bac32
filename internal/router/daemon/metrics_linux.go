package daemon

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

var (
	repliesMetric    = prometheus.NewDesc("whichhop_replies_total", "Replies that the daemon sent or extended.", []string{"kind", "reply"}, nil)
	unansweredMetric = prometheus.NewDesc("whichhop_unanswered_total", "Packets that got no reply of the daemon's.", []string{"kind", "reason"}, nil)
	overrunsMetric   = prometheus.NewDesc("whichhop_overruns_total", "Times that packets came faster than the daemon read them.", nil, nil)
	reloadMetric     = prometheus.NewDesc("whichhop_config_last_reload_successful", "Whether the configuration in force is the last one read.", nil, nil)
	answeringMetric  = prometheus.NewDesc("whichhop_answering", "Whether the daemon answers, rather than leave all to the kernel.", nil, nil)
	blockedMetric    = prometheus.NewDesc("whichhop_replies_blocked", "Whether the kernel makes Time Exceeded because of the firewall.", nil, nil)
)

// Describe is half of [prometheus.Collector].
func (c *counters) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

// Collect is the other half.
func (c *counters) Collect(out chan<- prometheus.Metric) {
	for o, n := range c.snapshot() {
		metric := unansweredMetric
		if o.isReply() {
			metric = repliesMetric
		}
		out <- prometheus.MustNewConstMetric(metric, prometheus.CounterValue, float64(n), string(o.kind), o.word)
	}
	out <- prometheus.MustNewConstMetric(overrunsMetric, prometheus.CounterValue, float64(c.overruns.Load()))
	for metric, on := range map[*prometheus.Desc]bool{reloadMetric: !c.reloadFailed.Load(), answeringMetric: !c.paused.Load(), blockedMetric: c.blocked.Load()} {
		value := 0.0
		if on {
			value = 1
		}
		out <- prometheus.MustNewConstMetric(metric, prometheus.GaugeValue, value)
	}
}

// metricsServer serves nothing until it is given an address.
type metricsServer struct {
	counters *counters
	address  netip.AddrPort
	listener net.Listener
	server   *http.Server
}

// moveTo listens at another address, or at none. After an error it is where it was.
func (m *metricsServer) moveTo(address netip.AddrPort) error {
	old := m.address
	if address == old {
		return nil
	}
	_ = m.Close() // first, since the two addresses may share a port
	err := m.listen(address)
	if err != nil {
		_ = m.listen(old) // it was free a moment ago
	}
	return err
}

func (m *metricsServer) listen(address netip.AddrPort) (err error) {
	const connections, patience = 16, 10 * time.Second
	if !address.IsValid() {
		return nil
	}
	if m.listener, err = net.Listen("tcp", address.String()); err != nil {
		return fmt.Errorf("[metrics] listen: %w", err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(m.counters, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	pages := http.NewServeMux()
	pages.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	m.address, m.server = address, &http.Server{Handler: pages, ReadTimeout: patience, WriteTimeout: patience}
	go func(s *http.Server, l net.Listener) { _ = s.Serve(l) }(m.server, netutil.LimitListener(m.listener, connections))
	return nil
}

func (m *metricsServer) Close() (err error) {
	if m.server != nil {
		err = m.server.Close()
		_ = m.listener.Close() // the server may not have taken it yet
	}
	*m = metricsServer{counters: m.counters}
	return err
}
