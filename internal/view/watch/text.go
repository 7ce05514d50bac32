package watch

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
	"github.com/whichhop/whichhop/trace"
)

const textWidth = 80

// WriteText prints the report as a table. every prints each field of each
// extension object, in place of a summary.
func (r *Report) WriteText(w io.Writer, every bool) error {
	p := style.Palette(style.WantsColour(w))
	t := table{Palette: p, target: r.Target.Address, columns: columns}
	t.name = t.showParts(r.rows, namePart, addressPart)
	// The log is in the watch's own time zone, and so is this.
	made := join(" ", report.Made(r.Source, time.Time{}), when(!r.Started.IsZero(), "at "+r.Started.Format(time.DateTime+" MST")))
	lines := []string{r.title(p), p.Paint(style.Faint, made), t.heading()}
	for i := range r.rows {
		row := &r.rows[i]
		lines = append(lines, t.line(row, r.startsHop(i), false))
		for _, responder := range row.responders {
			lines = append(lines, r.beneath(p, row, responder, every)...)
		}
		if every {
			for _, line := range row.pathLists(p) {
				lines = append(lines, " "+line)
			}
		}
	}
	lines = append(append(lines, r.findingLines(p, textWidth)...), r.logLines(p, r.news(), textWidth)...)
	_, err := io.WriteString(w, strings.Join(append(lines, r.verdict(p)), "\n")+"\n")
	return err
}

func (r *Report) startsHop(i int) bool { return i == 0 || r.rows[i-1].key.ttl != r.rows[i].key.ttl }

func (r *Report) title(p style.Palette) string {
	address := r.Target.Address.String()
	name := cmp.Or(r.Target.Name, address)
	return join(" ", "watch", p.Paint(style.Bold, report.Escape(name)), when(name != address, "("+report.Escape(address)+")"),
		fmt.Sprintf("by %s every %gs", r.Protocol, r.Interval)) + when(r.Flows > 1, ", "+count(r.Flows, "flow"))
}

// outcome says how the path does from end to end.
func (r *Report) outcome() (string, style.Style) {
	switch {
	case r.Rounds == 0:
		return "no round finished", style.Faint
	case r.FlowsOut == r.Flows:
		return "OUTAGE, " + lossText(r.Loss) + " loss", style.Red
	case !r.Reached:
		return "not reached", style.Red
	case r.Loss > 0:
		return lossText(r.Loss) + " loss", style.Red
	case r.RateLimited > 0:
		return "rate-limited, so loss is not known", style.Amber
	}
	return "no loss", style.Green
}

// verdict is the outcome, and what it rests on.
func (r *Report) verdict(p style.Palette) string {
	text, colour := r.outcome()
	return p.Paint(colour, text+when(colour == style.Amber, ",")) + when(r.Rounds > 0, " in "+count(r.Rounds, "round"))
}

// describe is one responder's address, kind of reply and figures.
func (r *Report) describe(p style.Palette, responder Responder) string {
	kind := responder.Describe()
	if responder.Arrived(r.Target.Address) {
		kind = "the target"
	}
	return join("  ", report.Escape(responder.Address.String()), report.Escape(responder.Name), p.Paint(style.Faint, kind), responder.figures())
}

// beneath is what the table says of a responder under its router's line.
func (r *Report) beneath(p style.Palette, of *row, responder Responder, every bool) (lines []string) {
	several := len(of.responders) > 1
	if several { // each path has a line of its own, and any list follows them
		responder.Extensions.Multipath = icmpext.Multipath{}
	}
	for _, line := range report.Objects(responder.Responder, every, bool(p)) {
		lines = append(lines, " "+line)
	}
	switch {
	case !several:
		return lines
	case !every && len(lines) == 1 && report.Crossing(responder.Responder) != "":
		return []string{join("  ", lines[0], p.Paint(style.Faint, responder.figures()))}
	}
	return append([]string{spaces(gutter) + r.describe(p, responder)}, lines...)
}

// pathLists gives once the list of paths that each of a router's several responders repeats.
func (r *row) pathLists(p style.Palette) (lines []string) {
	if len(r.responders) < 2 {
		return nil
	}
	var lists []icmpext.Multipath
	for _, reply := range append(slices.Clone(r.responders), Responder{Responder: r.latest}) { // the latest states count
		page := reply.Extensions.Multipath
		if i := slices.IndexFunc(lists, func(l icmpext.Multipath) bool { return l.Total == page.Total }); i >= 0 {
			evidence.MergePage(&lists[i], page)
		} else if !page.IsZero() {
			lists = append(lists, page)
		}
	}
	for _, list := range lists {
		lines = append(lines, report.Objects(trace.Responder{Extensions: icmpext.Extensions{Multipath: list}}, true, bool(p))...)
	}
	return lines
}

func (r Responder) figures() string {
	return join(", ", when(r.Sent > 0, fmt.Sprintf("%d of %d answered", r.Received, r.Sent)), when(r.Received > 0, "mean "+millis(r.Mean)+" ms"))
}

// news is the log without the findings that still hold, and are shown anyway.
func (r *Report) news() []Event {
	return slices.DeleteFunc(slices.Clone(r.Events), func(e Event) bool {
		return slices.ContainsFunc(r.Findings, func(f trace.Finding) bool { return f.Message == e.Message })
	})
}

func (r *Report) findingLines(p style.Palette, width int) (lines []string) {
	for _, f := range r.Findings {
		colour := style.Red
		if f.Kind == trace.RateLimited {
			colour = style.Amber
		}
		lines = append(lines, wrap(p, p.Paint(colour, "! "), colour, report.Escape(f.Message), width)...)
	}
	if r.Discarded > 0 {
		lines = append(lines, p.Paint(style.Amber, fmt.Sprint("! malformed replies discarded: ", r.Discarded)))
	}
	return lines
}

// logLines gives the date too, once the log is not all of the first day.
func (r *Report) logLines(p style.Palette, events []Event, width int) (lines []string) {
	if r.EventsDropped > 0 {
		lines = append(lines, p.Paint(style.Faint, count(r.EventsDropped, "earlier event")+" dropped"))
	}
	layout := time.TimeOnly
	if n := len(events); n > 0 && events[n-1].Time.Format(time.DateOnly) != r.Started.Format(time.DateOnly) {
		layout = time.Stamp
	}
	colours := map[EventKind]style.Style{PathChange: style.Amber, Outage: style.Red, SendFailed: style.Red, Recovery: style.Green}
	for _, e := range events {
		lines = append(lines, wrap(p, p.Paint(style.Faint, e.Time.Format(layout))+" ", colours[e.Kind], report.Escape(e.Message), width)...)
	}
	return lines
}
