package watch

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/charmbracelet/x/ansi"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
)

const help = `up, down, k, j   choose a router, or scroll; also PgUp, PgDn, Home, End
left, right, tab choose a host, if there are several
enter, d         every object of the chosen router, on a page of its own
l                findings, and the log of path changes and outages
p, space         pause or resume probing
r                reset the figures and the log
n                switch reverse DNS on or off
?, h             this help; esc closes any page
q, ctrl+c        quit, and print the report

Loss             probes lost on the way to this router
Last ... Worst   round trips, in milliseconds
StDev            their standard deviation
Jitter           mean difference between one round trip and the next
▁▃▇ ×            latest round trips, each row to its own scale; no reply
rate-limited     it leaves probes unanswered that later hops answer;
                 those are not counted in Loss
former path      no probe passes this router any longer
underlay NAME    a router beneath a tunnel
!H !N !X !F      host unreachable, no route, prohibited, too big`

// render draws exactly as many lines as the terminal has, none too wide.
func (s *screen) render() string {
	var body []string
	if s.page == overview {
		body = s.overview(s.height - 2 - s.hostRoom())
	} else {
		lines, title := s.pageLines(), map[page]string{detailPage: s.detailTitle(), logPage: "Findings and log", helpPage: "Help"}[s.page]
		first := min(s.scroll, max(len(lines)-s.pageHeight(), 0))
		last := min(first+s.pageHeight(), len(lines))
		note := when(last-first < len(lines), fmt.Sprintf("lines %d-%d of %d", first+1, last, len(lines)))
		body = append([]string{s.rule(title, note)}, lines[first:last]...)
	}
	lines := slices.Concat(s.hostLines(), []string{s.header()}, padded(body, s.height-2-s.hostRoom()), []string{s.footer()})
	for i := range lines {
		lines[i] = ansi.Truncate(lines[i], s.width, "…")
	}
	return strings.Join(padded(lines, s.height), "\n")
}

// padded cuts or lengthens lines to a height.
func padded(lines []string, height int) []string {
	out := make([]string, max(height, 0))
	copy(out, lines)
	return out
}

func (s *screen) pageHeight() int { return max(s.height-3, 0) }

func (s *screen) pageLines() []string {
	switch s.page {
	case detailPage:
		return s.detailLines()
	case logPage:
		findings := s.report.findingLines(s.Palette, s.width)
		if len(findings) > 0 {
			findings = append([]string{""}, findings...)
		}
		return append(s.logLines(s.report.Events), findings...)
	}
	return strings.Split(help, "\n")
}

// header gives the verdict its room first.
func (s *screen) header() string {
	status := s.report.verdict(s.Palette)
	if s.report.Rounds == 0 {
		status = s.Paint(style.Faint, "probing…")
	}
	if s.session.Err() != nil {
		status = s.Paint(style.Red, "failed")
	}
	if s.session.paused.Load() {
		status = s.Paint(style.Inverse, " PAUSED ") + " " + status
	}
	return fit(s.report.title(s.Palette), max(s.width-ansi.StringWidth(status)-1, 0)) + " " + status
}

// footer drops keys from the left until the rest fit.
func (s *screen) footer() string {
	pause, dns := "pause", "DNS is off"
	if s.session.paused.Load() {
		pause = "resume"
	}
	if s.session.names.dnsOn() {
		dns = "DNS is on"
	}
	keys := [][2]string{{"↑↓", "hop"}, {"d", "details"}, {"l", "log"}}
	if s.page != overview {
		keys = [][2]string{{"↑↓", "scroll"}, {"esc", "back"}}
	}
	keys = append(keys, [][2]string{{"p", pause}, {"r", "reset"}, {"n", dns}, {"?", "help"}, {"q", "quit"}}...)
	if len(s.hosts) > 1 { // in the place of the key for DNS, which the help has
		keys[len(keys)-3] = [2]string{"←→", "host"}
	}
	line := ""
	for _, k := range slices.Backward(keys) {
		longer := join("  ", s.Paint(style.Bold, k[0])+" "+s.Paint(style.Faint, k[1]), line)
		if ansi.StringWidth(longer) > s.width {
			break
		}
		line = longer
	}
	return line
}

func (s *screen) rule(title, note string) string {
	note = when(note != "", " "+note+" ─")
	title = ansi.Truncate(title, max(s.width-ansi.StringWidth(note)-4, 0), "…")
	fill := strings.Repeat("─", max(s.width-ansi.StringWidth(title+note)-3, 0))
	return s.Paint(style.Faint, "─ ") + s.Paint(style.Bold, title) + s.Paint(style.Faint, " "+fill+note)
}

// overview stacks the table, the findings, the details and the log. The table
// comes first, but leaves each of the others a glimpse on a screen of 24 lines.
func (s *screen) overview(height int) []string {
	const (
		minTable    = 6
		maxFindings = 4
		minDetails  = 4
		minLog      = 3
	)
	findings, details, log := s.report.findingLines(s.Palette, s.width), s.detailLines(), s.logLines(s.report.news())
	left := height
	take := func(want, atLeast int) int {
		n := min(want, left)
		if n < atLeast {
			return 0
		}
		left -= n
		return n
	}
	tableWant, detailsWant := len(s.report.rows)+1, len(details)+1
	tableRoom := take(min(tableWant, max(minTable, height/2)), 0)
	findingsRoom := take(min(len(findings), maxFindings), 0)
	logRoom := take(min(len(log)+1, minLog), 2)
	detailsRoom := take(minDetails, 2)
	tableRoom += take(tableWant-tableRoom, 0)
	// The log's share does not depend on the selection, so it does not jump about.
	logRoom += take(min(len(log)+1-logRoom, left/3), 0)
	detailsRoom += take(left, 0)

	if len(findings) > findingsRoom && findingsRoom > 0 {
		findings[findingsRoom-1] = s.Paint(style.Amber, "! more findings: press l")
	}
	lines := append(s.table(tableRoom), findings[:findingsRoom]...)
	if detailsRoom > 0 {
		note := when(detailsWant > detailsRoom, count(detailsWant-detailsRoom, "more line")+": press d")
		lines = append(lines, padded(append([]string{s.rule(s.detailTitle(), note)}, details...), detailsRoom)...)
	}
	if shown := min(logRoom-1, len(log)); shown > 0 {
		lines = append(append(lines, s.rule("Log", when(shown < len(log), "more: press l"))), log[len(log)-shown:]...)
	}
	return lines
}

// table scrolls as little as keeps the selected row in sight.
func (s *screen) table(height int) []string {
	t, rows, cursor := fitTable(s.Palette, &s.report, s.width), s.report.rows, s.cursor()
	room := max(height-1, 0)
	cut := room < len(rows) && room > 1
	if cut {
		room--
	}
	s.top = max(min(max(s.top, cursor-room+1), cursor, len(rows)-room), 0)
	lines := []string{t.heading()}
	for i := s.top; i < min(s.top+room, len(rows)); i++ {
		lines = append(lines, t.line(&rows[i], i == s.top || s.report.startsHop(i), i == cursor))
	}
	if below := len(rows) - s.top - room; cut {
		lines = append(lines, spaces(gutter)+s.Paint(style.Faint, join("  ", when(s.top > 0, fmt.Sprint("↑ ", s.top, " more")), when(below > 0, fmt.Sprint("↓ ", below, " more")))))
	}
	return lines
}

func (s *screen) logLines(events []Event) []string {
	if len(events) == 0 {
		return []string{s.Paint(style.Faint, "no path change or outage since "+s.report.Started.Format(time.TimeOnly))}
	}
	return s.report.logLines(s.Palette, events, s.width)
}

func (s *screen) detailTitle() string {
	if len(s.report.rows) == 0 {
		return "Details"
	}
	r := &s.report.rows[s.cursor()]
	if len(r.responders) == 0 {
		return fmt.Sprint("Hop ", r.key.ttl)
	}
	return fmt.Sprintf("Hop %d: %s", r.key.ttl, report.Escape(label(&r.latest)))
}

func (s *screen) detailLines() (lines []string) {
	if len(s.report.rows) == 0 {
		return nil
	}
	r := &s.report.rows[s.cursor()]
	if len(r.responders) == 0 {
		return []string{" no reply" + when(r.Sent > 0, " to "+count(r.Sent, "probe"))}
	}
	if len(r.responders) > 1 { // first a line for each, to compare them by
		for _, responder := range r.responders {
			way := cmp.Or(report.Crossing(responder.Responder), report.Escape(responder.Address.String()))
			lines = append(lines, " "+join("  ", s.Paint(style.Cyan, way), responder.figures()))
		}
	}
	add := func(found ...string) {
		for _, line := range found {
			lines = append(lines, strings.Split(ansi.Hardwrap(line, max(s.width, 1), true), "\n")...)
		}
	}
	add(r.pathLists(s.Palette)...)
	for _, responder := range r.responders {
		if len(lines) > 0 {
			lines = append(lines, "")
		}
		lines = append(lines, wrap(s.Palette, " ", style.Plain, s.report.describe(s.Palette, responder), s.width)...)
		if responder.Extensions.IsZero() && responder.Unreadable == "" {
			add(s.Paint(style.Faint, "    no ICMP extensions"))
		}
		if len(r.responders) > 1 {
			responder.Extensions.Multipath = icmpext.Multipath{}
		}
		add(report.Objects(responder.Responder, true, bool(s.Palette))...)
	}
	return lines
}
