package watch

import (
	"encoding/csv"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/trace"
)

// WriteCSV prints a row for each responder, and one for each line of silence.
func (r *Report) WriteCSV(w io.Writer, withHeader bool) error {
	out := csv.NewWriter(w)
	emit := func(part int, of *row, responder Responder) {
		var cells []string
		for _, cell := range r.cells(of, responder) {
			cells = append(cells, report.NoFormula(cell[part]))
		}
		_ = out.Write(cells) // the writer keeps its error until it is asked
	}
	if withHeader {
		emit(0, &row{}, Responder{})
	}
	for i := range r.rows {
		of := &r.rows[i]
		for _, responder := range of.responders {
			emit(1, of, responder)
		}
		if len(of.responders) == 0 {
			emit(1, of, Responder{Stats: of.Stats})
		}
	}
	out.Flush()
	return out.Error()
}

// cells gives the header and the value of each column.
func (r *Report) cells(of *row, x Responder) [][2]string {
	number := func(known bool, n float64) string { return when(known, strconv.FormatFloat(n, 'f', -1, 64)) }
	var findings []string
	for _, f := range r.Findings {
		// A finding goes to the first hop that is not before its own.
		if i := slices.IndexFunc(r.Hops, func(h Hop) bool { return h.TTL >= f.TTL }); i >= 0 && r.Hops[i].TTL == of.key.ttl || i < 0 && len(r.Hops) > 0 && r.Hops[len(r.Hops)-1].TTL == of.key.ttl {
			findings = append(findings, report.Escape(f.Message))
		}
	}
	in, out, nextHop := report.Way(x.Responder)
	answered, known := x.Received > 0, x.Address.IsValid()
	return [][2]string{
		{"target", report.Escape(r.Target.Name)},
		{"target_address", report.Escape(r.Target.Address.String())},
		{"protocol", string(r.Protocol)},
		{"started", report.Timestamp(r.Started)},
		{"source_name", report.Escape(r.Source.Name)},
		{"source_address", when(r.Source.Address.IsValid(), report.Escape(r.Source.Address.String()))},
		{"interval_s", number(true, r.Interval)},
		{"rounds", strconv.Itoa(r.Rounds)},
		{"reached", strconv.FormatBool(r.Reached)},
		{"target_loss_percent", number(r.Rounds > 0, r.Loss)},
		{"ttl", strconv.Itoa(of.key.ttl)},
		{"address", when(known, report.Escape(x.Address.String()))},
		{"name", report.Escape(x.Name)},
		{"node_name", report.Escape(x.Extensions.Node.Name.String())},
		{"underlay_node", report.Escape(identity.NodeLabel(x.UnderlayNode()))},
		{"incoming", in},
		{"outgoing", out},
		{"next_hop", nextHop},
		{"as_number", number(x.AS != trace.AS{}, float64(x.AS.Number))},
		{"mark", when(known, report.Mark(x.Responder, r.Target.Address))},
		{"former", strconv.FormatBool(of.former)},
		{"sent", strconv.Itoa(x.Sent)},
		{"received", strconv.Itoa(x.Received)},
		{"loss_percent", number(x.Sent > 0, x.Loss)},
		{"rate_limited_percent", number(x.Sent > 0, x.RateLimited)},
		{"last_ms", number(answered, x.Last)},
		{"mean_ms", number(answered, x.Mean)},
		{"best_ms", number(answered, x.Best)},
		{"worst_ms", number(answered, x.Worst)},
		{"stddev_ms", number(x.hasStdDev(), x.StdDev)},
		{"jitter_ms", number(x.Received > 1, x.Jitter)},
		{"findings", strings.Join(findings, " | ")},
	}
}
