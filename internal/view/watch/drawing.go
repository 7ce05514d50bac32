package watch

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// AsTrace returns the routers that are in use, with the report as their caption.
func (r *Report) AsTrace() report.Finished {
	result := trace.Result{
		Schema: r.Schema, Target: r.Target, Protocol: r.Protocol, Started: r.Started, Source: r.Source,
		Reached: r.Reached, ProbesSent: r.ProbesSent, Discarded: r.Discarded, Findings: r.Findings,
	}
	for _, hop := range r.Hops {
		h := trace.Hop{TTL: hop.TTL, Sent: hop.Sent}
		for _, x := range hop.Responders {
			if !x.Former {
				h.Responders = append(h.Responders, x.Responder)
			}
		}
		result.Hops = append(result.Hops, h)
	}
	if r.Flows > 1 {
		result.Graph = r.graph()
	}
	var table strings.Builder
	_ = r.WriteText(&table, true) // a builder cannot fail
	_, colour := r.outcome()
	return report.Finished{Result: result, Watch: &report.Watch{Verdict: r.verdict(false), Good: colour == style.Green, Table: table.String()}}
}

// graph has only the links that are certain. A report does not say which flow went
// where, so those are the ones that a next hop proves, and those to a lone router.
func (r *Report) graph() *trace.Graph {
	g, at := &trace.Graph{}, map[int][]row{}
	id := func(of row) string { return fmt.Sprintf("n%d_%d", of.key.ttl, of.key.router) }
	for _, of := range r.rows {
		if !of.former {
			at[of.key.ttl] = append(at[of.key.ttl], of)
		}
	}
	for _, from := range r.rows {
		if from.former || len(from.responders) == 0 {
			continue
		}
		ttl := from.key.ttl
		g.Nodes = append(g.Nodes, trace.Node{ID: id(from), TTL: ttl, Name: from.who.Node.Name.String(), Addresses: from.who.Addresses, Underlay: from.who.Underlay})
		for _, x := range from.responders {
			way := topology.Subject(x.Responder)
			link := trace.Link{From: id(from), Outgoing: cmp.Or(way.Outgoing, way.OutgoingSub), NextHop: way.NextHop.Address}
			for _, to := range at[ttl+1] {
				if len(to.responders) > 0 && len(at[ttl+1]) == 1 || slices.Contains(to.who.Addresses, link.NextHop) {
					link.To = id(to)
				}
			}
			for _, m := range x.Extensions.Multipath.Members {
				if link.To == "" && m.NextHop == link.NextHop && m.Interface == link.Outgoing {
					link.State = m.State
				}
			}
			if x.Reason() == icmpext.TimeExceeded && (link.To != "" || link.Dead()) && !slices.Contains(g.Links, link) {
				g.Links = append(g.Links, link)
			}
		}
	}
	return g
}
