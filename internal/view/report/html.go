package report

import (
	"cmp"
	_ "embed" // the page
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/internal/natural"
	"github.com/whichhop/whichhop/internal/view/diagram"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// MaxPageTraces is how many traces one HTML page holds.
const MaxPageTraces = 500

//go:embed page.html
var pageTemplate string

// Finished is a trace that has ended, perhaps early.
type Finished struct {
	trace.Result
	Interrupted bool
	// BadLinks are links of the graph to draw as faulty, beside those that are dead. One
	// with only To is the link from the source.
	BadLinks []trace.Link
	// Watch is set if the routers are those of a watch, and so have no round trips.
	Watch *Watch
	// Located is set, with Watch, if the graph is that of a search for faults.
	Located *locate.Result
}

// Watch is what a page or a graph says of a watch, in place of what it would of a trace.
type Watch struct {
	Verdict string
	Good    bool
	// Table is the report as text.
	Table string
}

// HTML writes traces as one page, which has no script and loads nothing.
func HTML(w io.Writer, traces []Finished) error {
	t, err := template.New("").Parse(pageTemplate)
	if err != nil {
		return err
	}
	sections := make([]section, len(traces))
	for i, finished := range traces {
		sections[i] = newSection(fmt.Sprint("t", i+1), finished)
	}
	var b strings.Builder // the template writes a few bytes at a time
	if err := t.Execute(&b, sections); err != nil {
		return err
	}
	_, err = io.WriteString(w, b.String())
	return err
}

// section is one trace as the page shows it. Its text has been through [Escape].
type section struct {
	ID, Title, Address string
	Verdict, Class     string
	Facts              []string
	Made               string
	Watch              *Watch
	Findings           []pageFinding
	// NoFindings is said in place of an empty list, and Caveat says what was not seen.
	NoFindings, Caveat string
	Drawing            *diagram.Diagram
	// Above is about how many pixels come before the drawing, and Least how low it
	// may be shrunk so as to end in the first view.
	Above, Least int
	Legend       []legend
	Hops         []pageHop
	// These belong to a search for faults.
	Summary string
	Notes   []string
	Links   []pageLink
}

type pageFinding struct{ Kind, Message, Hop, URL string }

type legend struct{ Class, Text string }

// pageHop is a hop, or a run of silent ones.
type pageHop struct {
	ID, TTL, Loss, MTU string
	Faulty             bool
	Routers            []pageRouter
}

type pageRouter struct {
	ID, Title, Class, Mark string
	Notes                  []string
	// Only holds the reply of a router that needs no table of them.
	Only    *pageReply
	Replies []pageReply
	Objects []object
}

type pageReply struct{ Address, Way, NextHop, Times, Hint string }

func newSection(id string, f Finished) section {
	m := topology.Of(f.Result)
	s := section{ID: id, Title: cmp.Or(Escape(f.Target.Name), address(f.Target.Address)), Verdict: "not reached", Class: "bad", Facts: facts(f.Result), Made: Made(f.Source, f.Started), Watch: f.Watch}
	if a := address(f.Target.Address); a != s.Title {
		s.Address = a
	}
	if f.Reached {
		s.Verdict, s.Class = fmt.Sprint("reached at hop ", distance(f.Result)), "good"
		if slices.ContainsFunc(f.Findings, func(found trace.Finding) bool {
			return found.Kind == trace.BlackHole || found.Kind == trace.DeadNextHop
		}) {
			s.Verdict, s.Class = s.Verdict+", but not by every flow", "unsure"
		}
	} else if f.Interrupted {
		s.Verdict, s.Class = "interrupted", "unsure"
	}
	s.NoFindings, s.Caveat = noFindings(f)
	if w := f.Watch; w != nil {
		s.Verdict, s.Class, s.NoFindings, s.Caveat = w.Verdict, "bad", "No findings.", ""
		if s.Facts = s.Facts[:2]; w.Good { // the protocol and the probes
			s.Class = "good"
		}
	}
	for _, finding := range f.Findings {
		s.Findings = append(s.Findings, pageFinding{Escape(string(finding.Kind)), Escape(finding.Message), fmt.Sprint("hop ", finding.TTL), "#" + s.hopID(finding.TTL)})
	}
	if f.Located != nil {
		s.showLocated(f.Located)
	}
	anchor, at := map[*topology.Router]string{}, map[int][]pageRouter{}
	for i, r := range slices.Concat(m.Routers, m.Unplaced) {
		anchor[r] = fmt.Sprintf("%s-r%d", id, i+1)
		if f.Watch != nil {
			anchor[r] = s.hopID(r.TTL)
		}
		at[r.TTL] = append(at[r.TTL], newPageRouter(anchor[r], r, f.Target))
	}
	for _, routers := range at {
		slices.SortStableFunc(routers, func(a, b pageRouter) int { return natural.Compare(a.Title, b.Title) })
	}
	s.addHops(f.Result, at)
	if s.Drawing = draw(f, m, anchor, s.hopID); s.Drawing != nil {
		if s.Above, s.Least = 195+findingsHeight(len(s.Findings)), s.Drawing.Height; f.Graph != nil {
			s.Least = s.Drawing.Height * 2 / 3
		}
		if f.Located != nil {
			s.Above += 36
		}
		s.Legend = slices.DeleteFunc([]legend{{"tunnel", "tunnel"}, {"dead", "dead link"}, {"faulty", "faulty link"}, {"silent", "no answer"}, {"idle", "listed, not followed"}},
			func(l legend) bool {
				return !slices.ContainsFunc(s.Drawing.Wires, func(w *diagram.Wire) bool { return w.Class == l.Class })
			})
	}
	return s
}

// findingsHeight follows page.html, which sets over three findings close, in two columns.
func findingsHeight(n int) int {
	if n > 3 {
		return min((n+1)/2*28, 180)
	}
	return max(n, 1) * 44
}

// noFindings says that there is no fault only as far as that was shown.
func noFindings(f Finished) (verdict, caveat string) {
	const none, noFault = "No findings.", "The replies show no fault."
	switch {
	case !f.Reached || f.Interrupted:
		return none, ""
	case f.Graph != nil && f.Graph.Complete:
		return noFault, "Every link passed a probe. That does not rule out one that loses a few: whichhop locate does."
	case f.Graph != nil:
		return none, "There may be paths that were not seen, or not followed."
	}
	if last := f.Hops[len(f.Hops)-1]; answers(last) < last.Sent {
		return none, fmt.Sprintf("But the target answered only %d of %d probes.", answers(last), last.Sent)
	}
	return noFault, "That is for this one flow. Others may go other ways."
}

// hopID is the place of a hop in the page. Those of a watch share one table.
func (s *section) hopID(ttl int) string {
	if s.Watch != nil {
		return s.ID + "-table"
	}
	return fmt.Sprintf("%s-h%d", s.ID, ttl)
}

func facts(r trace.Result) []string {
	facts := []string{strings.ToUpper(string(r.Protocol)), count(r.ProbesSent, "probe", "probes")}
	if r.Discarded > 0 {
		facts = append(facts, count(r.Discarded, "malformed reply", "malformed replies")+" discarded")
	}
	switch g := r.Graph; {
	case g == nil:
		return append(facts, "one flow")
	case g.Complete:
		return append(facts, count(len(g.Links), "link", "links"), "complete: every router listed its paths")
	default:
		return append(facts, count(len(g.Links), "link", "links"), "not known to be complete")
	}
}

func (s *section) addHops(result trace.Result, at map[int][]pageRouter) {
	var runStart, runSent int // of the silent hops just before
	for _, hop := range result.Hops {
		h := pageHop{ID: s.hopID(hop.TTL), TTL: fmt.Sprint(hop.TTL), Faulty: hasFinding(result, hop.TTL), Routers: at[hop.TTL]}
		h.MTU = number("", uint32(hop.MTU))
		lost := hop.Sent - answers(hop)
		switch {
		case len(h.Routers) > 0 || h.Faulty || h.MTU != "":
			if runStart, runSent = 0, 0; lost > 0 {
				h.Loss = fmt.Sprintf("no answer to %d of %s", lost, count(hop.Sent, "probe", "probes"))
			}
		case runStart != 0:
			s.Hops = s.Hops[:len(s.Hops)-1]
			fallthrough
		default:
			runStart, runSent = cmp.Or(runStart, hop.TTL), runSent+hop.Sent
			h.TTL, h.Loss = ttlRange(runStart, hop.TTL), "no answer to "+count(runSent, "probe", "probes")
		}
		s.Hops = append(s.Hops, h)
	}
}

func newPageRouter(id string, r *topology.Router, target trace.Target) pageRouter {
	p := pageRouter{ID: id, Class: routerClass(r, target), Mark: stopMark(r, target), Objects: objectsOf(r)}
	p.Title, _ = routerNames(r)
	note := func(text string) {
		if text != "" && text != p.Title && !slices.Contains(p.Notes, text) {
			p.Notes = append(p.Notes, text)
		}
	}
	note(tunnelText(r))
	for _, reply := range r.Replies {
		note(Escape(reply.Name))
		note(origin(reply))
		p.Replies = append(p.Replies, newPageReply(reply))
	}
	slices.SortStableFunc(p.Replies, func(a, b pageReply) int { return natural.Compare(a.Way, b.Way) })
	if len(p.Replies) == 1 && p.Replies[0].Way == "" && p.Replies[0].NextHop == "" {
		p.Only, p.Replies = &p.Replies[0], nil
		if !r.InTunnel() && p.Only.Address != p.Title {
			p.Notes = slices.Insert(p.Notes, 0, p.Only.Address)
		}
	}
	return p
}

func newPageReply(reply trace.Responder) pageReply {
	in, out, nextHop := Way(reply)
	row := pageReply{
		Address: address(reply.Address), Times: roundTrips(reply.RTTMillis), NextHop: prefixed("next hop ", nextHop),
		Hint: strings.Join(each(reply.RTTMillis, millis), " ") + " ms from " + address(reply.Address),
	}
	if node := reply.UnderlayNode(); node.Address.IsValid() {
		row.Address = address(node.Address)
	}
	if in != "" || out != "" {
		row.Way = cmp.Or(in, "?") + " → " + cmp.Or(out, "?")
	}
	if reply.ICMP != nil {
		row.Hint += fmt.Sprintf(", ICMP type %d code %d", reply.ICMP.Type, reply.ICMP.Code)
	}
	return row
}

// roundTrips lists a few times, and gives the range of many.
func roundTrips(times []float64) string {
	if len(times) > 3 {
		return fmt.Sprintf("%d × %.2f–%.2f ms", len(times), slices.Min(times), slices.Max(times))
	}
	return strings.Join(each(times, func(ms float64) string { return fmt.Sprintf("%.2f ", ms) }), "") + "ms"
}
