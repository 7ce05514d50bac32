package exporter

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// The bounds on what routers can put in Prometheus's store.
const (
	maxLabel  = 64
	maxSeries = 128 // of each metric
)

// page is the metrics of one request.
type page struct{ *prometheus.Registry }

func newPage() page { return page{prometheus.NewRegistry()} }

// gauge adds a metric, and returns the function that sets one of its series.
func (p page) gauge(name, help string, labels ...string) setter {
	return p.gaugeOf(maxSeries, name, help, labels...)
}

type setter func(value float64, labelValues ...string)

// gaugeOf is gauge for a metric with some other bound on its series.
func (p page) gaugeOf(most int, name, help string, labels ...string) setter {
	vec, series := promauto.With(p).NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, labels), 0
	return func(value float64, labelValues ...string) {
		if series++; series > most {
			return
		}
		for i, text := range labelValues {
			labelValues[i] = harmless(text)
		}
		vec.WithLabelValues(labelValues...).Set(value)
	}
}

// harmless keeps what names and addresses are made of. Labels end up in
// dashboards, mail and chat, each with markup of its own, so no one way of
// escaping would do.
func harmless(text string) string {
	text = strings.Map(func(r rune) rune {
		if r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune(" .:/-_%", r)) {
			return r
		}
		return '?'
	}, text)
	return text[:min(len(text), maxLabel)]
}

// ending says how a request ended, after whatever it has measured.
func (p page) ending(ended outcome, took time.Duration) {
	if ended != traced && ended != timedOut {
		p.success(false)
	}
	p.gauge("probe_duration_seconds", "How long the name and the trace took.")(took.Seconds())
	failed := p.gauge("whichhop_probe_failed", "Whether the trace was cut short or never began, by reason.", "reason")
	for _, reason := range failures {
		failed(flag(ended == reason), string(reason))
	}
}

func (p page) success(reached bool) {
	p.gauge("probe_success", "Whether the target answered.")(flag(reached))
}

// probed has what every mode gives.
func (p page) probed(reached bool, probesSent int) {
	p.success(reached)
	p.gauge("whichhop_probe_packets_sent", "Probes that the trace sent.")(float64(probesSent))
}

func (p page) trace(r trace.Result, finished bool) {
	p.probed(r.Reached, r.ProbesSent)
	p.hops(r)
	p.findings(r.Findings)
	if r.Graph != nil {
		p.graph(r, finished)
	}
}

func (p page) hops(r trace.Result) {
	sent := p.gauge("whichhop_probe_hop_packets_sent", "Probes sent with this TTL.", "ttl")
	replies := p.gauge("whichhop_probe_hop_replies", "Replies to the probes with this TTL.", "ttl")
	rtt := p.gauge("whichhop_probe_hop_rtt_seconds", "Median round trip of the probes with this TTL.", "ttl")
	info := p.gauge("whichhop_probe_hop_info", "A router that answered, with the name that it gave.", "ttl", "address", "router")
	var arrivals []float64
	furthest := 0
	for _, hop := range r.Hops {
		ttl, times := strconv.Itoa(hop.TTL), []float64{}
		for _, responder := range hop.Responders {
			times = append(times, responder.RTTMillis...)
			info(1, ttl, responder.Address.String(), identity.NodeLabel(responder.Extensions.Node))
			if responder.Arrived(r.Target.Address) {
				arrivals = append(arrivals, responder.RTTMillis...)
			}
		}
		sent(float64(hop.Sent), ttl)
		if replies(float64(len(times)), ttl); len(times) > 0 {
			furthest = hop.TTL
			rtt(median(times)/1000, ttl)
		}
	}
	p.gauge("whichhop_probe_furthest_hop", "The highest TTL that drew a reply.")(float64(furthest))
	if arrivals != nil {
		p.gauge("whichhop_probe_hops", "Hops to the target by the shortest path.")(float64(r.Distance()))
		p.gauge("whichhop_probe_rtt_seconds", "Median round trip to the target.")(median(arrivals) / 1000)
	}
}

func (p page) findings(found []trace.Finding) {
	counts := map[trace.FindingKind]float64{}
	for _, f := range found {
		counts[f.Kind]++
	}
	p.gauge("whichhop_probe_dead_members", "Next hops on the way that do not answer ARP or neighbour discovery.")(counts[trace.DeadNextHop])
	p.gauge("whichhop_probe_black_holes", "Places past which some flows vanish while others arrive.")(counts[trace.BlackHole])
	set := p.gauge("whichhop_probe_findings", "Faults that the replies show, by kind.", "kind")
	for _, kind := range slices.Sorted(maps.Keys(counts)) {
		set(counts[kind], string(kind))
	}
}

func (p page) graph(r trace.Result, finished bool) {
	p.gauge("whichhop_probe_graph_complete", "Whether every router listed its paths and each was followed.")(flag(r.Graph.Complete))
	// Otherwise the count says more of the time allowed, or of links that are not known, than of the network.
	if finished && topology.UnsteadyFrom(r) == 0 {
		p.gauge("whichhop_probe_paths", "Distinct paths that were found to reach the target.")(paths(r))
	}
	dead := p.gauge("whichhop_probe_dead_member_info", "A next hop that does not answer, and the router that still uses it.", "ttl", "router", "interface", "next_hop")
	hole := p.gauge("whichhop_probe_black_hole_info", "A link behind which flows vanish while others arrive.", "ttl", "router", "interface", "next_hop")
	for _, l := range r.Graph.Links {
		if l.To != "" {
			continue
		}
		from, nextHop := r.Graph.Node(l.From), ""
		if l.NextHop.IsValid() {
			nextHop = l.NextHop.String()
		}
		labels := []string{strconv.Itoa(from.TTL), from.Label(), l.Outgoing.Name.String(), nextHop}
		swallows := func(f trace.Finding) bool { return f.Kind == trace.BlackHole && f.TTL == from.TTL }
		if l.Dead() {
			dead(1, labels...)
		} else if !l.NotFollowed && slices.ContainsFunc(r.Findings, swallows) {
			hole(1, labels...)
		}
	}
}

// paths counts the ways along links from the nearest nodes to those at which a
// probe arrived. Nodes are in order of TTL, and links only lead further.
func paths(r trace.Result) (total float64) {
	ways, onward := map[string]float64{}, map[string][]string{}
	for _, l := range r.Graph.Links {
		onward[l.From] = append(onward[l.From], l.To)
	}
	for _, n := range r.Graph.Nodes {
		if n.TTL == r.Graph.Nodes[0].TTL {
			ways[n.ID] = 1
		}
		for _, to := range onward[n.ID] {
			ways[to] += ways[n.ID]
		}
		if isTarget(r, n) {
			total += ways[n.ID]
		}
	}
	return total
}

func isTarget(r trace.Result, n trace.Node) bool {
	return slices.ContainsFunc(r.Hops, func(hop trace.Hop) bool {
		return hop.TTL == n.TTL && slices.ContainsFunc(hop.Responders, func(responder trace.Responder) bool {
			return responder.Arrived(r.Target.Address) && slices.Contains(n.Addresses, responder.Address)
		})
	})
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

func flag(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
