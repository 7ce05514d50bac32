package cli

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/report"
	"github.com/whichhop/whichhop/trace"
)

func traceFormatFlag(cmd *cobra.Command) *choice { return formatFlag(cmd, "dot") }

// resultWriter prints finished traces in one format.
type resultWriter struct {
	out    io.Writer
	format string
	every  bool // text has every field of every object
	maxTTL int
}

func (w *resultWriter) write(result trace.Result, interrupted bool) error {
	switch w.format {
	case "json":
		return report.JSON(w.out, result)
	case "dot":
		return report.DOT(w.out, result.Graph)
	}
	text := report.Trace{Out: w.out, Target: result.Target, Colour: report.WantsColour(w.out), Every: w.every}
	err := text.Header(result.Protocol, w.maxTTL)
	if result.Graph != nil {
		return errors.Join(err, text.Graph(result), text.Summary(result, interrupted))
	}
	for _, hop := range result.Hops {
		err = errors.Join(err, text.Hop(hop))
	}
	return errors.Join(err, text.Summary(result, interrupted))
}

// close ends a format that holds every trace in one document.
func (w *resultWriter) close() error { return nil }
