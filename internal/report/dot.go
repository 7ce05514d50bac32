package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/trace"
)

var dotEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;", "\n", `\n`)

func dotLabel(lines ...string) string {
	return `"` + dotEscapes.Replace(strings.Join(slices.DeleteFunc(lines, func(s string) bool { return s == "" }), "\n")) + `"`
}

// DOT writes a graph for Graphviz.
func DOT(w io.Writer, g *trace.Graph) error {
	var b strings.Builder
	b.WriteString("digraph path {\n  rankdir=LR\n  node [shape=box]\n")
	for _, n := range g.Nodes {
		lines := []string{Escape(n.Name)}
		for _, a := range n.Addresses {
			lines = append(lines, a.String())
		}
		if n.Underlay != (icmpext.Node{}) {
			lines = append(lines, Escape(n.Label()))
		}
		fmt.Fprintf(&b, "  %s [label=%s]\n", n.ID, dotLabel(lines...))
	}
	for i, l := range g.Links {
		to, style := cmp.Or(l.To, fmt.Sprint("end", i)), ""
		if l.To == "" {
			style = ", style=dashed"
			if l.Dead() {
				style += ", color=red, fontcolor=red"
			}
			fmt.Fprintf(&b, "  %s [label=%s%s]\n", to, dotLabel(deadEnd(l).text), style)
		}
		fmt.Fprintf(&b, "  %s -> %s [label=%s%s]\n", l.From, to, dotLabel(shortName(l.Outgoing), address(l.NextHop)), style)
	}
	_, err := io.WriteString(w, b.String()+"}\n")
	return err
}
