package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/internal/view/diagram"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

const (
	// maxWires bounds a drawing before it is folded.
	maxWires = 20_000
	// firstView is the width that a drawing has in a window of 1280 pixels.
	firstView = 1180
)

// The kinds of box that fold together when a drawing is too wide.
var (
	healthyRouters = &diagram.Group{Noun: "routers"}
	tunnelRouters  = &diagram.Group{Noun: "routers in a tunnel"}
	unseenHops     = &diagram.Group{Noun: "links past silent routers"}
	// Faults share a box only if they alone are too wide, and that box lists each.
	endGroups = map[string]*diagram.Group{
		"idle": {Noun: "paths not followed"}, "dead": {Noun: "DEAD links", Stage: 1}, "silent": {Noun: "links with no answer", Stage: 1},
	}
	suspectRouters  = &diagram.Group{Noun: "routers next to a fault", Stage: 2}
	stoppingRouters = &diagram.Group{Noun: "routers that end the path", Stage: 2}
)

// drawing turns a map into boxes and wires. Their classes are those of page.html.
type drawing struct {
	result  Finished
	atFault map[string]bool // by router
	m       *topology.Map
	rows    []*diagram.Row
	rowOf   map[int]int // by TTL
	boxes   map[string]*diagram.Box
	wires   []*diagram.Wire
}

// draw returns nil for a graph of over maxWires. anchor gives a router's place in the page,
// and hopAnchor a hop's.
func draw(result Finished, m *topology.Map, anchor map[*topology.Router]string, hopAnchor func(int) string) *diagram.Diagram {
	d := &drawing{result: result, m: m, atFault: routersAtFault(result, m), rowOf: map[int]int{}, boxes: map[string]*diagram.Box{}}
	d.makeRows(hopAnchor)
	source := d.put(0, &diagram.Box{Lines: []string{"source"}, Class: "source"})
	for _, r := range m.Routers {
		d.boxes[r.ID] = d.put(r.TTL, d.routerBox(r, anchor[r]))
	}
	for _, r := range m.Routers {
		if r.TTL == m.Routers[0].TTL {
			w := diagram.Wire{From: source, To: d.boxes[r.ID], End: firstInterface(r)}
			if slices.Contains(result.BadLinks, trace.Link{To: r.ID}) {
				w.Class, w.Pinned = "faulty", true
			}
			d.connect(w, 0, r.TTL)
		}
		if d.leave(r); len(d.wires) > maxWires {
			return nil
		}
	}
	if !result.Reached {
		missed := &diagram.Box{Lines: []string{address(result.Target.Address), "not reached"}, Class: "missed"}
		d.rows = append(d.rows, &diagram.Row{Boxes: []*diagram.Box{missed}})
	}
	return diagram.Fit(d.rows, d.wires, firstView)
}

// makeRows gives a row to each distance with something to draw, and one to each run between them.
func (d *drawing) makeRows(hopAnchor func(int) string) {
	used, last := map[int]bool{0: true}, 0
	for _, r := range d.m.Routers {
		used[r.TTL], last = true, max(last, r.TTL)
		if slices.ContainsFunc(d.m.From(r), func(l trace.Link) bool { return l.To == "" }) {
			used[r.TTL+1], last = true, r.TTL+1
		}
	}
	d.rows = []*diagram.Row{{}}
	for ttl, start := 1, 0; ttl <= last; ttl++ {
		if used[ttl] || used[ttl-1] {
			d.rows, start = append(d.rows, &diagram.Row{}), ttl
		}
		d.rowOf[ttl] = len(d.rows) - 1
		row := d.rows[d.rowOf[ttl]]
		if slices.ContainsFunc(d.result.Hops, func(h trace.Hop) bool { return h.TTL == ttl && len(h.Responders) > 0 }) {
			row.URL = "#" + hopAnchor(ttl)
		}
		if row.Label = ttlRange(start, ttl); hasFinding(d.result.Result, ttl) {
			row.Class = "bad"
		}
	}
}

// routersAtFault returns those that a reader must be able to find: a router that
// leads nowhere, has a broken link, or is named in a finding.
func routersAtFault(result Finished, m *topology.Map) map[string]bool {
	named := map[string]bool{}
	for _, f := range result.Findings {
		if f.Kind != trace.RateLimited {
			for word := range strings.FieldsSeq(f.Message) {
				named[word], named[strings.TrimRight(strings.TrimLeft(word, "("), ".,:;)")] = true, true
			}
		}
	}
	atFault := map[string]bool{}
	for _, l := range result.BadLinks {
		atFault[l.From], atFault[l.To] = true, true
	}
	for _, r := range m.Routers {
		links := m.From(r)
		broken := slices.ContainsFunc(links, func(l trace.Link) bool { return l.To == "" && (l.Dead() || !l.NotFollowed) })
		names := append(each(r.Addresses, address), strings.Fields(r.Name)...)
		if broken || len(links) == 0 || slices.ContainsFunc(names, func(name string) bool { return named[name] }) {
			atFault[r.ID] = true
		}
	}
	return atFault
}

func ttlRange(first, last int) string {
	if first == last {
		return fmt.Sprint(first)
	}
	return fmt.Sprintf("%d–%d", first, last)
}

func hasFinding(result trace.Result, ttl int) bool {
	return slices.ContainsFunc(result.Findings, func(f trace.Finding) bool { return f.TTL == ttl })
}

func (d *drawing) put(ttl int, b *diagram.Box) *diagram.Box {
	row := d.rows[d.rowOf[ttl]]
	row.Boxes = append(row.Boxes, b)
	return b
}

func (d *drawing) routerBox(r *topology.Router, anchor string) *diagram.Box {
	title, addresses := routerNames(r)
	b := &diagram.Box{Lines: []string{title}, Class: routerClass(r, d.result.Target), URL: "#" + anchor}
	switch stop := stopMark(r, d.result.Target); {
	case b.Class == "target":
	case stop != "":
		b.Group, b.Summary = stoppingRouters, title+" "+stop
	case d.atFault[r.ID]:
		b.Group = suspectRouters
	case r.InTunnel():
		b.Group = tunnelRouters
	default:
		b.Group = healthyRouters
	}
	b.Hint = join("\n", append([]string{title}, addresses...)...)
	if len(addresses) > 1 {
		addresses = []string{fmt.Sprintf("%s +%d", addresses[0], len(addresses)-1)}
	}
	b.Lines = append(b.Lines, addresses...)
	if len(r.Replies) > 0 {
		b.Lines = append(b.Lines, r.Replies[0].AS.String())
	}
	b.Lines = slices.DeleteFunc(append(b.Lines, tunnelText(r), stopMark(r, d.result.Target)), func(s string) bool { return s == "" })
	return b
}

// routerNames returns a router's best name, and the addresses that are not that name.
func routerNames(r *topology.Router) (title string, addresses []string) {
	title, addresses = cmp.Or(Escape(r.Name), dnsName(r)), each(r.Addresses, address)
	if r.Name == "" && r.NodeAddress.IsValid() && !slices.Contains(r.Addresses, r.NodeAddress) {
		title = address(r.NodeAddress)
	}
	if r.InTunnel() {
		title, addresses = Escape(r.Underlay.Name.String()), nil
		if r.Underlay.Address.IsValid() {
			addresses = []string{address(r.Underlay.Address)}
		}
	}
	if title == "" && len(addresses) > 0 {
		return addresses[0], addresses[1:]
	}
	return title, addresses
}

func tunnelText(r *topology.Router) string {
	if !r.InTunnel() {
		return ""
	}
	return "in the tunnel from " + Escape(trace.Node{Name: r.Name, NodeAddress: r.NodeAddress, Addresses: r.Addresses}.Label())
}

func routerClass(r *topology.Router, target trace.Target) (class string) {
	if r.InTunnel() {
		class = "underlay"
	}
	if slices.ContainsFunc(r.Replies, func(reply trace.Responder) bool { return reply.Arrived(target.Address) }) {
		return "target"
	}
	if stopMark(r, target) != "" {
		return join(" ", class, "bad")
	}
	return class
}

func firstInterface(r *topology.Router) string {
	names := slices.Compact(each(r.Replies, func(reply trace.Responder) string { return shortName(topology.Subject(reply).Incoming) }))
	if len(names) != 1 {
		return ""
	}
	return names[0]
}

// leave draws a router's ways out. The rest of a wide group that one flow did not take is one box.
func (d *drawing) leave(r *topology.Router) {
	idle := func(l trace.Link) bool { return l.To == "" && l.NotFollowed && !l.Dead() }
	links := d.m.From(r)
	rest := slices.DeleteFunc(slices.Clone(links), idle)
	unused := len(links) - len(rest)
	if unused > 2 {
		links = rest
	}
	for _, l := range links {
		w := diagram.Wire{From: d.boxes[r.ID], To: d.boxes[l.To], Start: shortName(l.Outgoing), End: shortName(l.Incoming), Hint: linkText(d.m, l)}
		if to := d.m.Router(l.To); to != nil {
			if r.InTunnel() || to.InTunnel() {
				w.Class = "tunnel"
			}
			if slices.Contains(d.result.BadLinks, l) {
				w.Class, w.Pinned = "faulty", true
			}
			d.connect(w, r.TTL, to.TTL)
			continue
		}
		switch w.Class = "silent"; {
		case l.Dead():
			w.Class = "dead"
		case l.NotFollowed:
			w.Class = "idle"
		}
		end := &diagram.Box{Lines: []string{deadEnd(l).text}, Class: w.Class, Hint: w.Hint, Group: endGroups[w.Class]}
		if slices.Contains(d.result.BadLinks, l) {
			w.Class, w.Pinned, end.Class, end.Group = "faulty", true, "dead", endGroups["dead"]
		}
		end.Summary = join(" ", w.From.Lines[0], shortName(l.Outgoing), prefixed("via ", address(l.NextHop)))
		if l.NextHop.IsValid() {
			end.Lines = append(end.Lines, "next hop "+address(l.NextHop))
		}
		if idle(l) {
			end.Lines = []string{cmp.Or(address(l.NextHop), "listed"), "not followed"}
		}
		w.To = d.put(r.TTL+1, end)
		d.connect(w, r.TTL, r.TTL+1)
	}
	if unused > 2 {
		end := d.put(r.TTL+1, &diagram.Box{Lines: []string{fmt.Sprint(unused, " more paths"), "not followed"}, Class: "idle"})
		d.connect(diagram.Wire{From: d.boxes[r.ID], To: end, Class: "idle"}, r.TTL, r.TTL+1)
	}
}

// connect runs a wire down, through a star in each row that it passes unseen.
func (d *drawing) connect(w diagram.Wire, fromTTL, toTTL int) {
	for ttl := fromTTL + 1; ttl < toTTL && len(d.wires) <= maxWires; ttl++ {
		if d.rowOf[ttl] == d.rowOf[ttl-1] {
			continue
		}
		gap := &diagram.Box{Lines: []string{"*"}, Class: "silent", Hint: "no answer"}
		if !w.Pinned && d.result.Located == nil {
			gap.Group = unseenHops
		}
		if d.result.Located != nil { // its silent hops are routers of the graph
			gap.Lines, gap.Class, gap.Hint = []string{"direct"}, "idle", "a shorter path, with no router in this row"
		} else if len(d.result.Hops) > 0 && ttl < d.result.Hops[0].TTL {
			gap = &diagram.Box{Lines: []string{"not probed"}, Class: "idle"}
		}
		part := w
		part.To, part.End = d.put(ttl, gap), ""
		d.wires = append(d.wires, &part)
		w.From, w.Start = gap, ""
	}
	d.wires = append(d.wires, &w)
}
