package report

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/whichhop/whichhop/internal/view/diagram"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// maxWires bounds a drawing, far past the size at which one can be read.
const maxWires = 2000

// drawing turns a map into boxes and wires. Their classes are those of page.html.
type drawing struct {
	result trace.Result
	m      *topology.Map
	rows   []*diagram.Row
	rowOf  map[int]int // by TTL
	boxes  map[string]*diagram.Box
	wires  []*diagram.Wire
}

// draw returns nil for a graph of over maxWires. anchor gives a router's place in the page.
func draw(result trace.Result, m *topology.Map, anchor map[*topology.Router]string) *diagram.Diagram {
	d := &drawing{result: result, m: m, rowOf: map[int]int{}, boxes: map[string]*diagram.Box{}}
	d.makeRows()
	source := d.put(0, &diagram.Box{Lines: []string{"source"}, Class: "source"})
	for _, r := range m.Routers {
		d.boxes[r.ID] = d.put(r.TTL, d.routerBox(r, anchor[r]))
	}
	for _, r := range m.Routers {
		if r.TTL == m.Routers[0].TTL {
			d.connect(diagram.Wire{From: source, To: d.boxes[r.ID], End: firstInterface(r)}, 0, r.TTL)
		}
		if d.leave(r); len(d.wires) > maxWires {
			return nil
		}
	}
	if !result.Reached {
		missed := &diagram.Box{Lines: []string{address(result.Target.Address), "not reached"}, Class: "missed"}
		d.rows = append(d.rows, &diagram.Row{Boxes: []*diagram.Box{missed}})
	}
	return diagram.Layout(d.rows, d.wires)
}

// makeRows gives a row to each distance with something to draw, and one to each run between them.
func (d *drawing) makeRows() {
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
		if row.Label = ttlRange(start, ttl); hasFinding(d.result, ttl) {
			row.Class = "bad"
		}
	}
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
	return "in the tunnel from " + Escape(trace.Node{Name: r.Name, Addresses: r.Addresses}.Label())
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
			d.connect(w, r.TTL, to.TTL)
			continue
		}
		switch w.Class = "silent"; {
		case l.Dead():
			w.Class = "dead"
		case l.NotFollowed:
			w.Class = "idle"
		}
		end := &diagram.Box{Lines: []string{deadEnd(l).text}, Class: w.Class, Hint: w.Hint}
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
		if len(d.result.Hops) > 0 && ttl < d.result.Hops[0].TTL {
			gap = &diagram.Box{Lines: []string{"not probed"}, Class: "idle"}
		}
		part := w
		part.To, part.End = d.put(ttl, gap), ""
		d.wires = append(d.wires, &part)
		w.From, w.Start = gap, ""
	}
	d.wires = append(d.wires, &w)
}
