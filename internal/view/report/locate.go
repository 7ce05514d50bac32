package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/whichhop/whichhop/internal/probing/fabric"
	"github.com/whichhop/whichhop/internal/view/style"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// Located writes the verdict of a search for faults, and then what it rests on. Each
// sentence is one line, so that it can be pasted. every adds a table of all the links.
func Located(w io.Writer, r *locate.Result, coloured, every bool) error {
	var b strings.Builder
	line := func(c colour, text string) { b.WriteString(style.Palette(coloured).Paint(c, text) + "\n") }
	for _, f := range r.Faults {
		line(red, Escape(f.Message))
	}
	switch {
	case r.Clear():
		line(green, Escape(r.Summary))
	case r.Conclusive:
		line(plain, Escape(r.Summary))
	default:
		line(amber, Escape(r.Summary))
	}
	b.WriteByte('\n')
	for _, text := range slices.Concat(hostnames(r), repeats(r)) {
		line(plain, text)
	}
	line(faint, join(" ", "to "+locatedTargets(r), Made(r.Source, r.Started)))
	line(faint, strings.Join(locatedFacts(r), ", "))
	for _, note := range r.Notes {
		line(faint, Escape(note))
	}
	if every && len(r.Links) > 0 {
		table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "\nhop\tlink\tsent\tlost\tstate")
		for _, l := range r.Links {
			fmt.Fprintf(table, "%d\t%s\t%d\t%d\t%s\n", l.From.TTL+1, Escape(l.Label), l.Sent, l.Lost, Escape(string(l.State)))
		}
		_ = table.Flush() // into memory
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func locatedTargets(r *locate.Result) string {
	const most = 3
	names := each(r.Targets[:min(len(r.Targets), most)], func(t trace.Target) string {
		if name := Escape(t.Name); name != "" && name != address(t.Address) {
			return name + " (" + address(t.Address) + ")"
		}
		return address(t.Address)
	})
	if len(r.Targets) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(r.Targets)-most)
	}
	return strings.Join(names, ", ")
}

func locatedFacts(r *locate.Result) []string {
	probes := fabric.Count(r.ProbesSent) + " " + strings.ToUpper(Escape(string(r.Protocol))) + " probes"
	return []string{probes, count(r.Flows, "flow", "flows"), count(len(r.Links), "link", "links"), fmt.Sprintf("%.1f s", r.Seconds)}
}

// hostnames says what DNS calls the addresses in the faults.
func hostnames(r *locate.Result) (lines []string) {
	for _, f := range r.Faults {
		for _, l := range f.Links {
			for _, n := range []locate.Node{l.From, l.To} {
				if text := address(n.Address) + " is " + Escape(n.Hostname); n.Hostname != "" && !slices.Contains(lines, text) {
					lines = append(lines, text)
				}
			}
		}
	}
	return lines
}

// repeats gives a command for each fault, which traces a flow that has it.
func repeats(r *locate.Result) (lines []string) {
	probes := map[trace.Protocol]string{trace.TCP: fmt.Sprint("-T -p ", r.Port), trace.UDP: fmt.Sprint("-p ", r.Port), trace.ICMP: "-I"}[r.Protocol]
	for i, f := range r.Faults {
		if len(f.SourcePorts) == 0 || !f.Target.IsValid() {
			continue
		}
		which := "it"
		if len(r.Faults) > 1 {
			which = fmt.Sprint("fault ", i+1)
		}
		lines = append(lines, fmt.Sprintf("a flow with %s: whichhop trace %s --sport %d %s", which, probes, f.SourcePorts[0], address(f.Target)))
	}
	return lines
}

// locatedName is what to call one end of a link in a drawing.
func locatedName(n locate.Node) string {
	if !n.Address.IsValid() {
		return cmp.Or(n.Name, "no answer")
	}
	return cmp.Or(n.Name, n.Hostname)
}
