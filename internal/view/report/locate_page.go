package report

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/fabric"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// maxPageLinks bounds the table of links on a page. Faulty ones come first.
const maxPageLinks = 2000

// LocatedGraph returns the links of a search for faults as a trace's graph, to be drawn.
func LocatedGraph(r *locate.Result) Finished {
	f := Finished{Located: r, Watch: &Watch{Verdict: r.Summary, Good: r.Clear()}}
	f.Result = trace.Result{Target: r.Targets[0], Protocol: r.Protocol, Started: r.Started, Source: r.Source, ProbesSent: r.ProbesSent, Graph: &trace.Graph{}}
	links := withSilentEnds(r.Links)
	rows, nodes := rowsOf(links), map[string]int{}
	for _, l := range links {
		for _, n := range []locate.Node{l.From, l.To} {
			if n.TTL == 0 {
				continue
			}
			if _, known := nodes[n.ID]; !known {
				nodes[n.ID] = len(f.Graph.Nodes)
				f.Graph.Nodes = append(f.Graph.Nodes, trace.Node{ID: n.ID, TTL: rows[n.ID], Name: locatedName(n)})
			}
			if node := &f.Graph.Nodes[nodes[n.ID]]; n.Address.IsValid() && !slices.Contains(node.Addresses, n.Address) {
				node.Addresses = append(node.Addresses, n.Address)
			}
		}
		link := trace.Link{From: l.From.ID, To: l.To.ID, Outgoing: cmp.Or(l.OutgoingSub, l.Outgoing), Incoming: cmp.Or(l.IncomingSub, l.Incoming), NextHop: l.NextHop}
		if l.From.TTL == 0 {
			link = trace.Link{To: l.To.ID}
		} else if l.To.ID == "" || rows[l.To.ID] > rows[l.From.ID] {
			f.Graph.Links = append(f.Graph.Links, link)
		}
		if l.State == locate.Faulty {
			f.BadLinks = append(f.BadLinks, link)
		}
	}
	slices.SortStableFunc(f.Graph.Nodes, func(a, b trace.Node) int { return a.TTL - b.TTL })
	for i := range f.Graph.Nodes {
		n := &f.Graph.Nodes[i]
		if t := slices.IndexFunc(r.Targets, func(t trace.Target) bool { return slices.Contains(n.Addresses, t.Address) }); t >= 0 {
			f.Reached, n.Name = true, r.Targets[t].Name
			f.Hops = append(f.Hops, trace.Hop{TTL: n.TTL, Responders: []trace.Responder{{Address: r.Targets[t].Address}}})
		}
		if len(n.Addresses) > 0 && n.Name == address(n.Addresses[0]) {
			n.Name = ""
		}
		if beneath := func(l locate.Link) bool { return l.To.ID == n.ID && l.To.Underlay }; slices.ContainsFunc(links, beneath) {
			n.Underlay = icmpext.Node{Name: icmpext.NameOf(n.Name), Address: cmp.Or(n.Addresses...)}
			n.Name, n.Addresses = "its head-end", []netip.Addr{}
		}
	}
	return f
}

// withSilentEnds gives a far end to each link whose flows go on past a router that does not answer.
func withSilentEnds(links []locate.Link) []locate.Link {
	silent := map[int]locate.Node{}
	for _, l := range links {
		if l.From.TTL > 0 && !l.From.Address.IsValid() && !l.From.Underlay {
			silent[l.From.TTL] = l.From
		}
	}
	links = slices.Clone(links)
	for i, l := range links {
		if l.To.ID == "" && l.Lost < l.Sent {
			links[i].To = silent[l.From.TTL+1]
		}
	}
	return links
}

// rowsOf puts each node below all that lead to it, though its least distance may be less.
func rowsOf(links []locate.Link) map[string]int {
	const maxRow = 64 // which ends a loop
	rows := map[string]int{}
	for _, l := range links {
		rows[l.From.ID], rows[l.To.ID] = l.From.TTL, l.To.TTL
	}
	for moved := true; moved; {
		moved = false
		for _, l := range links {
			if below := rows[l.From.ID] + 1; l.To.ID != "" && l.To.ID != l.From.ID && rows[l.To.ID] < below && below <= maxRow {
				rows[l.To.ID], moved = below, true
			}
		}
	}
	return rows
}

type pageLink struct{ Hop, Label, Sent, Lost, State string }

// showLocated puts the verdict of a search in place of what a section says of a trace.
func (s *section) showLocated(r *locate.Result) {
	s.Title, s.Address, s.Facts, s.Summary = locatedTargets(r), "", locatedFacts(r), Escape(r.Summary)
	switch {
	case len(r.Faults) > 0:
		s.Verdict, s.Class = count(len(r.Faults), "fault", "faults"), "bad"
	case r.Conclusive:
		s.Verdict, s.Class = "no fault", "good"
	default:
		s.Verdict, s.Class = "could not tell", "unsure"
	}
	for _, f := range r.Faults {
		found := pageFinding{Kind: Escape(string(f.Kind)), Message: Escape(f.Message)}
		if len(f.Links) > 0 {
			found.Hop, found.URL = fmt.Sprint("hop ", f.Links[0].From.TTL+1), "#"+s.hopID(0)
		}
		s.Findings = append(s.Findings, found)
	}
	s.Notes = slices.Concat(hostnames(r), repeats(r), each(r.Notes, Escape))
	links := slices.Clone(r.Links)
	rank := map[locate.State]int{locate.Faulty: -2, locate.Undecided: -1}
	slices.SortStableFunc(links, func(a, b locate.Link) int { return rank[a.State] - rank[b.State] })
	for _, l := range links[:min(len(links), maxPageLinks)] {
		s.Links = append(s.Links, pageLink{fmt.Sprint(l.From.TTL + 1), Escape(l.Label), fabric.Count(l.Sent), fabric.Count(l.Lost), Escape(string(l.State))})
	}
	if len(links) > maxPageLinks {
		s.Notes = append(s.Notes, fmt.Sprintf("the table has %d of the %d links, and JSON has them all", maxPageLinks, len(links)))
	}
}
