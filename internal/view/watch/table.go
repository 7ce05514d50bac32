package watch

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/charmbracelet/x/ansi"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/natural"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
)

const (
	gutter = 5 // the cursor and the TTL
	// minSpark leaves room for the longest note.
	minSpark = len("rate-limited")
	minName  = len("255.255.255.255")
	// fairName is the width of name that is worth giving up a column for.
	fairName = 26
)

type column struct {
	title string
	width int
	// keep ranks the columns for a narrow screen: the lowest goes first.
	keep int
	text func(Stats) string
}

var (
	meanColumn   = column{"Mean", 6, 7, func(s Stats) string { return when(s.Received > 0, millis(s.Mean)) }}
	worstColumn  = column{"Worst", 6, 5, func(s Stats) string { return when(s.Received > 0, millis(s.Worst)) }}
	stdDevColumn = column{"StDev", 6, 6, func(s Stats) string { return when(s.hasStdDev(), millis(s.StdDev)) }}

	columns = []column{
		{"Loss", 7, 8, func(s Stats) string { return when(s.Received > 0, lossText(s.Loss)) }},
		{"Sent", 5, 2, func(s Stats) string { return when(s.Sent > 0, sentText(s.Sent)) }},
		{"Last", 6, 4, func(s Stats) string { return when(s.Received > 0 && !s.unordered, millis(s.Last)) }},
		meanColumn,
		{"Best", 6, 3, func(s Stats) string { return when(s.Received > 0, millis(s.Best)) }},
		worstColumn,
		{"Jitter", 7, 1, func(s Stats) string { return when(s.Received > 1 && !s.unordered, millis(s.Jitter)) }},
		stdDevColumn,
	}
)

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

// lossText never rounds some loss to none, nor most to all.
func lossText(p float64) string {
	switch p {
	case 0, 100:
		return fmt.Sprintf("%.0f%%", p)
	}
	return fmt.Sprintf("%.1f%%", min(max(p, 0.1), 99.9))
}

func sentText(n int) string {
	for _, unit := range []string{"", "k", "M"} {
		if n < 1000 || n < 10000 && unit == "" {
			return strconv.Itoa(n) + unit
		}
		n /= 1000
	}
	return strconv.Itoa(n) + "G"
}

func millis(ms float64) string {
	switch {
	case ms < 9.995:
		return fmt.Sprintf("%.2f", ms)
	case ms < 999.95:
		return fmt.Sprintf("%.1f", ms)
	case ms < 99999.5:
		return fmt.Sprintf("%.0f", ms)
	}
	return fmt.Sprintf("%.0fs", ms/1000)
}

// part is one of the things that a router's cell can show.
type part int

const (
	namePart part = iota
	addressPart
	interfacePart
)

// table lays rows out.
type table struct {
	style.Palette
	target      netip.Addr
	columns     []column
	name, spark int // widths
	shown       []part
	widths      [interfacePart + 1]int // of each part that has another after it
}

// showParts settles on some parts of the routers' cells, and returns the width that they need.
func (t *table) showParts(rows []row, shown ...part) (width int) {
	t.shown = shown
	clear(t.widths[:])
	for i := range rows {
		parts := t.router(&rows[i])
		for j, p := range shown {
			// A part that ends its cell may run on into the place of the next.
			if slices.ContainsFunc(shown[j+1:], func(later part) bool { return parts[later] != "" }) {
				t.widths[p] = max(t.widths[p], ansi.StringWidth(parts[p]))
			}
		}
	}
	for i := range rows {
		width = max(width, ansi.StringWidth(join(" ", t.cell(&rows[i]), t.mark(&rows[i]))))
	}
	return max(width, minName)
}

func (t *table) cell(r *row) (text string) {
	parts := t.router(r)
	for j, p := range t.shown {
		if !slices.ContainsFunc(t.shown[j+1:], func(later part) bool { return parts[later] != "" }) {
			return text + parts[p]
		}
		text += fit(parts[p], t.widths[p]) + "  "
	}
	return text
}

// fitTable shares a screen's width among names, interfaces, figures and the
// sparkline. Interfaces are worth more than all but three columns of figures.
func fitTable(p style.Palette, r *Report, width int) table {
	t := table{Palette: p, target: r.Target.Address, columns: slices.Clone(columns)}
	room := width - gutter - 1 - minSpark
	for _, c := range columns {
		room -= c.width
	}
	names, withInterfaces := t.showParts(r.rows, namePart), t.showParts(r.rows, namePart, interfacePart)
	wanted := min(names, fairName) + withInterfaces - names
	for len(t.columns) > 2 && room < minName || len(t.columns) > 3 && room < wanted {
		least := slices.MinFunc(t.columns, func(a, b column) int { return a.keep - b.keep })
		t.columns = slices.DeleteFunc(t.columns, func(c column) bool { return c.keep == least.keep })
		room += least.width
	}
	if t.name = t.showParts(r.rows, namePart, addressPart, interfacePart); t.name > room {
		t.name = t.showParts(r.rows, namePart, interfacePart)
	}
	// A long name is cut before its interfaces are, unless too little of it would be left.
	if excess := t.name - room; excess > 0 && room >= fairName {
		t.widths[namePart] = max(t.widths[namePart]-excess, min(t.widths[namePart], minName))
	} else if excess > 0 {
		t.name = t.showParts(r.rows, namePart)
	}
	t.name = min(t.name, max(room, minName))
	t.spark = min(minSpark+room-t.name, historyLen)
	return t
}

func (t *table) heading() string {
	line := fit(" Hop Router", gutter+t.name)
	for _, c := range t.columns {
		line += fmt.Sprintf("%*s", c.width, c.title)
	}
	return t.Paint(style.Faint, line+when(t.spark > 0, " Latency"))
}

// router is a row's name, address and interfaces.
func (t *table) router(r *row) []string {
	if len(r.responders) == 0 {
		return []string{t.Paint(style.Faint, "* no reply"), "", ""}
	}
	reply, strong := &r.latest, style.Bold
	if r.former {
		strong = style.Faint
	}
	name, address := report.RouterName(*reply), reply.Address.String()
	if u := reply.UnderlayNode(); u != (icmpext.Node{}) {
		name, address = label(reply), when(!u.Name.IsZero() && u.Address.IsValid(), u.Address.String())
	} else if name == "" {
		name, address = address, ""
	}
	// A line that changed with each flow could not be read, so it has every interface.
	var ins, outs []string
	for _, other := range r.responders {
		if other.Address != reply.Address && address == reply.Address.String() {
			address = ""
		}
		in, out, _ := report.Way(other.Responder)
		ins, outs = append(ins, in), append(outs, out)
	}
	crossing := when(join("", ins...)+join("", outs...) != "", interfaceList(ins)+" -> "+interfaceList(outs))
	return []string{join(" ", t.Paint(style.Faint, reply.AS.String()), t.Paint(strong, report.Escape(name))), report.Escape(address), t.Paint(style.Cyan, crossing)}
}

// interfaceList names a few interfaces, and counts many.
func interfaceList(names []string) string {
	names = slices.Compact(slices.SortedFunc(slices.Values(slices.DeleteFunc(names, func(name string) bool { return name == "" })), natural.Compare))
	if list := natural.List(names); len(names) < 2 || ansi.StringWidth(list) <= len(names[0])+8 {
		return cmp.Or(list, "?")
	}
	return fmt.Sprintf("%s +%d", names[0], len(names)-1)
}

func (t *table) mark(r *row) string {
	return when(len(r.responders) > 0, t.Paint(style.Red, report.Mark(r.latest, t.target)))
}

// line is one row. first says that it is the first of its hop.
func (t *table) line(r *row, first, selected bool) string {
	ttl := fmt.Sprintf("%3s", when(first, strconv.Itoa(r.key.ttl)))
	line := " " + t.Paint(style.Faint, ttl)
	if selected {
		line = t.Paint(style.Inverse, ">"+ttl)
	}
	mark := t.mark(r)
	name := ansi.Truncate(t.cell(r), t.name-ansi.StringWidth(when(mark != "", " "+mark)), "…")
	line += " " + fit(join(" ", name, mark), t.name)
	for i, c := range t.columns {
		text, colour := c.text(r.Stats), style.Plain
		switch {
		case i == 0 && len(r.responders) > 0 && r.Sent > 0 && r.Received == 0:
			text, colour = lossText(r.Loss), style.Red
		case r.former:
			colour = style.Faint
		case i == 0 && r.Loss > 0:
			colour = style.Red
		}
		line += spaces(c.width-len(text)) + t.Paint(colour, text)
	}
	note := t.Paint(style.Amber, when(r.limited(), "rate-limited"))
	if r.former {
		note = t.Paint(style.Faint, "former path")
	}
	room := t.spark - ansi.StringWidth(when(note != "", note+" "))
	return strings.TrimRight(line+" "+join(" ", note, when(len(r.responders) > 0, sparkline(t.Palette, r.history, room))), " ")
}

// sparkline draws the latest round trips, oldest first. The scale starts at zero
// and is at least a millisecond, so that noise looks flat.
func sparkline(p style.Palette, history []float64, width int) string {
	history = history[len(history)-min(len(history), max(width, 0)):]
	bars, top := []rune("▁▂▃▄▅▆▇"), 1.0 // a full block would touch the row above
	for _, ms := range history {
		top = max(top, ms)
	}
	// A steady path stays low, and leaves the upper bars for spikes.
	if answered := slices.DeleteFunc(slices.Clone(history), func(ms float64) bool { return ms == lost }); len(answered) > 0 {
		top = max(top, 3*slices.Min(answered))
	}
	var line strings.Builder
	for _, ms := range history {
		if ms == lost {
			line.WriteString(p.Paint(style.Red, "×"))
		} else {
			line.WriteString(p.Paint(style.Green, string(bars[min(int(ms/top*float64(len(bars))), len(bars)-1)])))
		}
	}
	return line.String()
}
