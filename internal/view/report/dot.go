package report

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

var dotEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;", "\n", `\n`)

// dotPiece keeps a quoted string, once escaped, within Graphviz's 16 kB.
const dotPiece = 2000

func dotText(lines ...string) string {
	var pieces []string
	for piece := range slices.Chunk([]rune(join("\n", lines...)), dotPiece) {
		pieces = append(pieces, dotEscapes.Replace(string(piece)))
	}
	return `"` + strings.Join(pieces, `" + "`) + `"`
}

// DOT writes a trace as a graph for Graphviz. Findings are its caption, and a
// node's objects are its tooltip.
func DOT(w io.Writer, f Finished) error {
	result := f.Result
	m := topology.Of(result)
	var b strings.Builder
	b.WriteString("digraph path {\n  rankdir=LR\n  node [shape=box]\n")
	caption := []string{join(" ", each(targetSpans("path to", result.Target), func(s span) string { return s.text })...)}
	if f.Watch != nil {
		caption[0] += ": " + f.Watch.Verdict
	} else if !result.Reached {
		caption[0] += ": not reached"
	}
	caption = append(caption, Made(result.Source, result.Started))
	fmt.Fprintf(&b, "  label=%s\n", dotText(append(caption, each(result.Findings, func(f trace.Finding) string { return Escape(f.Message) })...)...))
	for _, r := range m.Routers {
		dotNode(&b, r.ID, r, result.Target, "")
	}
	for i, r := range m.Unplaced {
		dotNode(&b, fmt.Sprint("other", i), r, result.Target, ", style=dotted")
	}
	for i, l := range m.Links {
		to, style := l.To, ""
		if l.To == "" {
			to, style = fmt.Sprint("end", i), ", style=dashed"
			if l.Dead() {
				style += ", color=red, fontcolor=red"
			}
			fmt.Fprintf(&b, "  %s [label=%s%s]\n", to, dotText(deadEnd(l).text), style)
		}
		silent := strings.TrimSpace(strings.Repeat("* ", silentHops(m, l)))
		fmt.Fprintf(&b, "  %s -> %s [label=%s%s]\n", l.From, to, dotText(shortName(l.Outgoing), address(l.NextHop), silent), style)
	}
	_, err := io.WriteString(w, b.String()+"}\n")
	return err
}

func dotNode(b *strings.Builder, id string, r *topology.Router, target trace.Target, style string) {
	lines := append([]string{Escape(r.Name), dnsName(r)}, each(r.Addresses, address)...)
	if len(r.Replies) > 0 {
		lines = append(lines, origin(r.Replies[0]))
	}
	if r.InTunnel() {
		lines = append(lines, Escape(r.Label()))
	}
	if objects := objectsOf(r); len(objects) > 0 {
		style += ", tooltip=" + dotText(each(objects, object.String)...)
	}
	fmt.Fprintf(b, "  %s [label=%s%s]\n", id, dotText(append(lines, stopMark(r, target))...), style)
}
