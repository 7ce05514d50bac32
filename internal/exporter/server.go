// Package exporter traces on Prometheus's request.
package exporter

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/time/rate"

	"github.com/whichhop/whichhop/internal/lookup/hostname"
	"github.com/whichhop/whichhop/trace"
)

// Config is what the operator decides, and no request can change.
type Config struct {
	// Allow holds the prefixes that may be traced.
	Allow []netip.Prefix
	// MaxTraces bounds the requests that are served at once.
	MaxTraces int
	// Timeout bounds one request, whatever its scrape timeout.
	Timeout time.Duration
	// Trace lacks only the protocol and the strategy.
	Trace trace.Options
	// LocateRate is the most probes a second of one request with mode=locate.
	LocateRate int
	Log        *slog.Logger
}

// outcome is how a request for a trace ended.
type outcome string

const (
	traced       outcome = "traced"
	timedOut     outcome = "timeout"
	unresolved   outcome = "unresolved"
	localFailure outcome = "local_failure"
	badRequest   outcome = "bad_request"
	forbidden    outcome = "forbidden"
	busy         outcome = "busy"
)

// failures are the outcomes that still give metrics, and are named in them.
var failures = []outcome{timedOut, unresolved, localFailure}

type exporter struct {
	Config
	slots    chan struct{}
	requests *prometheus.CounterVec
	warnings *rate.Limiter
}

// Serve answers on a listener until ctx ends.
func Serve(ctx context.Context, listener net.Listener, c Config) error {
	const patience = 10 * time.Second
	server := &http.Server{
		Handler:           newHandler(c),
		ReadHeaderTimeout: patience,
		ReadTimeout:       patience,
		WriteTimeout:      c.Timeout + patience,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
		ErrorLog:          slog.NewLogLogger(c.Log.Handler(), slog.LevelWarn),
	}
	// A trace that is cut short would read as a fault of the network, so scrapes
	// under way get no answer.
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func newHandler(c Config) http.Handler {
	own := prometheus.NewRegistry()
	own.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	e := &exporter{Config: c, slots: make(chan struct{}, c.MaxTraces), warnings: rate.NewLimiter(1, 10)}
	e.requests = promauto.With(own).NewCounterVec(prometheus.CounterOpts{
		Name: "whichhop_exporter_requests_total", Help: "Requests for a trace, by how they ended.",
	}, []string{"outcome"})
	for _, o := range append([]outcome{traced, badRequest, forbidden, busy}, failures...) {
		e.requests.WithLabelValues(string(o))
	}
	promauto.With(own).NewGaugeFunc(prometheus.GaugeOpts{Name: "whichhop_exporter_traces_in_flight", Help: "Traces under way."},
		func() float64 { return float64(len(e.slots)) })

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(own, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /probe", func(w http.ResponseWriter, r *http.Request) {
		e.requests.WithLabelValues(string(e.probe(w, r))).Inc()
	})
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write([]byte("whichhop exporter: see /probe?target=HOST and /metrics\n"))
	})
	return mux
}

func (e *exporter) probe(w http.ResponseWriter, r *http.Request) outcome {
	q, err := parseRequest(r, e.Config)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return badRequest
	}
	start := time.Now()
	metrics := newPage()
	ended, err := e.measure(r.Context(), q, metrics)
	switch ended {
	case forbidden:
		// What a name resolves to is not the caller's to learn.
		http.Error(w, q.host+" is not in a prefix that the exporter was given with --allow", http.StatusForbidden)
	case busy:
		w.Header().Set("Retry-After", "1")
		http.Error(w, "as many traces are under way as --max-traces allows", http.StatusServiceUnavailable)
	default:
		if err != nil && e.warnings.Allow() {
			e.Log.Warn("trace failed", "target", q.host, "error", err)
		}
		metrics.ending(ended, time.Since(start))
		promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	}
	return ended
}

// measure gives back its slot before the answer is written, so a slow reader holds none.
func (e *exporter) measure(ctx context.Context, q request, metrics page) (outcome, error) {
	if len(e.Allow) == 0 {
		return forbidden, nil
	}
	select {
	case e.slots <- struct{}{}:
		defer func() { <-e.slots }()
	default:
		return busy, nil
	}
	ctx, cancel := context.WithTimeout(ctx, q.timeout)
	defer cancel()
	address, err := hostname.Resolve(ctx, q.network, q.host)
	if err != nil {
		return unresolved, err
	}
	if !slices.ContainsFunc(e.Allow, func(p netip.Prefix) bool { return p.Contains(address.WithZone("")) }) {
		return forbidden, nil
	}
	if q.search != nil {
		return search(ctx, trace.Target{Name: q.host, Address: address}, *q.search, metrics)
	}
	result, err := trace.Run(ctx, address, q.options)
	ended := outcomeOf(ctx, err)
	if ended != localFailure {
		metrics.trace(result, ended == traced)
	}
	return ended, err
}

func outcomeOf(ctx context.Context, err error) outcome {
	switch {
	case err == nil:
		return traced
	case ctx.Err() != nil:
		return timedOut
	}
	return localFailure
}
