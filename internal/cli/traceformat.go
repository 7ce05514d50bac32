package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/style"
	"github.com/whichhop/whichhop/internal/view/watch"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

func traceFormatFlag(cmd *cobra.Command) *choice { return formatFlag(cmd, "csv", "dot", "html") }

var errPageFull = fmt.Errorf("one HTML page holds %d traces, and the rest are left out: use --format json or csv for more", report.MaxPageTraces)

// resultWriter prints finished traces in one format. Only HTML holds them back.
type resultWriter struct {
	out    io.Writer
	format string
	every  bool // text has every field of every object
	maxTTL int  // zero if it is not known

	table   *report.CSV
	page    []report.Finished
	watches int // how many have been written
}

var errMixedTable = errors.New("traces and watches have different columns, so one CSV table cannot hold both: show them apart")

// writeWatch prints the report of a watch.
func (w *resultWriter) writeWatch(r *watch.Report) error {
	w.watches++
	switch w.format {
	case "json":
		return report.JSON(w.out, r)
	case "csv":
		if w.table != nil {
			return errMixedTable
		}
		return r.WriteCSV(w.out, w.watches == 1)
	case "dot", "html":
		return w.draw(r.AsTrace())
	}
	if w.watches > 1 {
		fmt.Fprintln(w.out) // the table's own write meets any failure again
	}
	return r.WriteText(w.out, w.every)
}

// writeLocated prints the verdict of a search for faults.
func (w *resultWriter) writeLocated(r *locate.Result) error {
	switch w.format {
	case "json":
		return report.JSON(w.out, r)
	case "csv":
		return errors.New(`the output of "whichhop locate" has no CSV form: use --format json, and its "links"`)
	case "dot", "html":
		return w.draw(report.LocatedGraph(r))
	}
	return report.Located(w.out, r, style.WantsColour(w.out), w.every)
}

func (w *resultWriter) draw(f report.Finished) error {
	if w.format == "dot" {
		return report.DOT(w.out, f)
	}
	if len(w.page) == report.MaxPageTraces {
		return errPageFull
	}
	w.page = append(w.page, f)
	return nil
}

func (w *resultWriter) write(result trace.Result, interrupted bool) error {
	switch w.format {
	case "json":
		return report.JSON(w.out, result)
	case "csv":
		if w.watches > 0 {
			return errMixedTable
		}
		if w.table == nil {
			w.table = report.NewCSV(w.out)
		}
		return w.table.Write(result)
	case "dot", "html":
		return w.draw(report.Finished{Result: result, Interrupted: interrupted})
	}
	return w.text(result, interrupted)
}

func (w *resultWriter) text(result trace.Result, interrupted bool) (err error) {
	text := report.Trace{Out: w.out, Target: result.Target, Colour: style.WantsColour(w.out), Every: w.every}
	if w.maxTTL == 0 {
		err = text.SavedHeader(result)
	} else {
		err = text.Header(result.Protocol, w.maxTTL)
	}
	// The graph has only names, so every field needs the hops as well.
	if result.Graph == nil || w.every {
		for _, hop := range result.Hops {
			err = errors.Join(err, text.Hop(hop))
		}
	}
	if result.Graph != nil {
		err = errors.Join(err, text.Graph(result))
	}
	return errors.Join(err, text.Summary(result, interrupted))
}

// close ends a format that holds every trace in one document.
func (w *resultWriter) close() error {
	if len(w.page) == 0 {
		return nil
	}
	return report.HTML(w.out, w.page)
}
