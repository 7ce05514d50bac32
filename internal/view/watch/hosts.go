package watch

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/charmbracelet/x/ansi"

	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
	"github.com/whichhop/whichhop/trace"
)

// hostRoom is the height of the list of hosts, with its heading. One host needs no list.
func (s *screen) hostRoom() int {
	if len(s.hosts) == 1 || s.page != overview {
		return 0
	}
	return min(len(s.hosts)+1, max(s.height*2/5, 2))
}

// chooseHost moves through the list, and round from its end to its start.
func (s *screen) chooseHost(by int) {
	s.chosen = (s.chosen + by + len(s.hosts)) % len(s.hosts)
	s.session, s.selected, s.top = s.hosts[s.chosen], rowKey{}, 0
	s.report = s.session.Report()
}

// hostLines gives each host's verdict and round trips, around the chosen one.
func (s *screen) hostLines() []string {
	room := s.hostRoom() - 1
	if room < 0 {
		return nil
	}
	first := max(min(s.chosen-room/2, len(s.hosts)-room), 0)
	var names, verdicts []string
	var figures []Stats
	troubled := 0
	for _, host := range s.hosts {
		r := host.Report()
		verdict, colour := r.outcome()
		if err := host.Err(); err != nil {
			verdict, colour = report.Escape(err.Error()), style.Red
		} else if r.Rounds == 0 {
			verdict = "probing…"
		} else if slices.ContainsFunc(r.Findings, func(f trace.Finding) bool { return f.Kind != trace.RateLimited }) {
			verdict, colour = verdict+", findings", style.Red
		}
		if colour == style.Red {
			troubled++
		}
		names = append(names, report.Escape(cmp.Or(r.Target.Name, r.Target.Address.String())))
		verdicts, figures = append(verdicts, s.Paint(colour, verdict)), append(figures, r.endToEnd())
	}
	nameWidth, verdictWidth := min(max(widest(names), minName), s.width*2/5), min(max(widest(verdicts), len("100.0% loss")), s.width*2/5)
	shown := []column{meanColumn, worstColumn, stdDevColumn}
	heading := fit(spaces(gutter)+"Host", gutter+nameWidth+2+verdictWidth)
	for _, c := range shown {
		heading += fmt.Sprintf("%*s", c.width, c.title)
	}
	if room < len(s.hosts) {
		heading = fit(fmt.Sprintf("     %d hosts, %d in trouble", len(s.hosts), troubled), gutter+nameWidth+2+verdictWidth) + heading[gutter+nameWidth+2+verdictWidth:]
	}
	lines := []string{s.Paint(style.Faint, heading+" Latency")}
	for i := first; i < first+room; i++ {
		line := s.Paint(style.Faint, fmt.Sprintf(" %3d", i+1))
		if i == s.chosen {
			line = s.Paint(style.Inverse, fmt.Sprintf(">%3d", i+1))
		}
		line += " " + fit(s.Paint(style.Bold, names[i]), nameWidth) + "  " + fit(verdicts[i], verdictWidth)
		for _, c := range shown {
			line += fmt.Sprintf("%*s", c.width, c.text(figures[i]))
		}
		lines = append(lines, line+" "+sparkline(s.Palette, figures[i].history, s.width-ansi.StringWidth(line)-1))
	}
	return lines
}

func widest(texts []string) (width int) {
	for _, text := range texts {
		width = max(width, ansi.StringWidth(text))
	}
	return width
}

// endToEnd is the figures of the target itself, where most flows now meet it.
func (r *Report) endToEnd() (most Stats) {
	for _, row := range r.rows {
		if len(row.responders) > 0 && !row.former && row.latest.Arrived(r.Target.Address) && row.Sent > most.Sent {
			most = row.Stats
		}
	}
	return most
}
