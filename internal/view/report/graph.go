package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// shownAddresses is how many of a node's addresses fit beside its name.
const shownAddresses = 2

// Graph writes the nodes of a multipath trace by distance, each with its links.
func (t Trace) Graph(r trace.Result) error {
	g, m := r.Graph, topology.Of(r)
	return t.write(func(p *page) {
		for i, n := range g.Nodes {
			if i == 0 || g.Nodes[i-1].TTL != n.TTL {
				p.put(fmt.Sprintf("%2d", n.TTL), faint)
			}
			p.padTo(margin)
			first := firstResponder(m.Router(n.ID))
			spans := []span{{Escape(cmp.Or(n.Name, RouterName(first))), bold, 0}}
			for _, a := range n.Addresses[:min(len(n.Addresses), shownAddresses)] {
				spans = append(spans, span{address(a), plain, 2})
			}
			if more := len(n.Addresses) - shownAddresses; more > 0 {
				spans = append(spans, span{fmt.Sprintf("and %d more", more), faint, 2})
			}
			stop, _, _ := strings.Cut(stopMark(m.Router(n.ID), r.Target), " ")
			p.flow(append(spans, asNumber(first.AS), span{stop, red, 2})...)
			p.endLine()
			p.whereabouts(first)
			if n.Underlay != (icmpext.Node{}) {
				p.detail(span{"> " + Escape(n.Label()), bold, 0})
			}
			if t.Every {
				p.extensions(first.Extensions, true)
			}
			p.links(g, n)
		}
		certainty := span{"complete: every router listed its paths", green, 1}
		if !g.Complete {
			certainty = span{"not known to be complete", amber, 1}
		}
		p.flow(span{text: count(len(g.Nodes), "node", "nodes") + ", " + count(len(g.Links), "link", "links") + ", " + count(r.ProbesSent, "probe;", "probes;")}, certainty)
		p.endLine()
	})
}

func (p *page) links(g *trace.Graph, from trace.Node) {
	links := slices.DeleteFunc(slices.Clone(g.Links), func(l trace.Link) bool { return l.From != from.ID })
	for i, l := range links {
		branch, via := "├─", ""
		if i == len(links)-1 {
			branch = "└─"
		}
		if l.NextHop.IsValid() {
			via = "via " + address(l.NextHop)
		}
		end := deadEnd(l)
		if to := g.Node(l.To); l.To != "" {
			end = span{silentStretch(to.TTL-from.TTL-1) + Escape(to.Label()), bold, 1}
		}
		p.detail(span{branch, faint, 0}, span{shortName(l.Outgoing), cyan, 1}, span{via, plain, 1},
			span{"->", faint, 1}, end, span{shortName(l.Incoming), cyan, 1})
	}
}

// silentStretch stands for the hops on a link that did not answer.
func silentStretch(hops int) string {
	if hops > 3 {
		return fmt.Sprintf("%d silent hops -> ", hops)
	}
	return strings.Repeat("* -> ", max(hops, 0))
}

// deadEnd says why a link leads nowhere.
func deadEnd(l trace.Link) span {
	switch {
	case l.Dead():
		return span{"DEAD (" + l.State.String() + ")", red, 1}
	case l.NotFollowed:
		return span{"listed, not followed", amber, 1}
	}
	return span{"no answer", amber, 1}
}

// firstResponder returns a reply from a router's first address, one with its node object if there is any.
func firstResponder(r *topology.Router) (first trace.Responder) {
	for _, reply := range r.Replies {
		if slices.Index(r.Addresses, reply.Address) == 0 && (!first.Address.IsValid() || first.Extensions.Node == icmpext.Node{} && reply.Extensions.Node != icmpext.Node{}) {
			first = reply
		}
	}
	return first
}
