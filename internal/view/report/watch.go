package report

import (
	"cmp"
	"net/netip"
	"strings"

	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// Objects returns the indented lines that a trace prints beneath a responder:
// its whereabouts, and every field of its extensions or a summary.
func Objects(r trace.Responder, every, coloured bool) []string {
	p := page{coloured: coloured}
	p.whereabouts(r)
	p.extensions(r.Extensions, every)
	if r.Unreadable != "" {
		p.detail(words("unreadable extension: "+Escape(r.Unreadable), amber)...)
	}
	return strings.FieldsFunc(p.String(), func(c rune) bool { return c == '\n' })
}

// Way returns the interfaces and the next hop that a responder names, ready to print.
func Way(r trace.Responder) (in, out, nextHop string) {
	s := topology.Subject(r)
	return link(s.Incoming, s.IncomingSub), link(s.Outgoing, s.OutgoingSub), cmp.Or(address(s.NextHop.Address), shortName(s.NextHop))
}

// Crossing returns "incoming -> outgoing", or "" if the responder names neither.
func Crossing(r trace.Responder) string {
	if in, out, _ := Way(r); in != "" || out != "" {
		return cmp.Or(in, "?") + " -> " + cmp.Or(out, "?")
	}
	return ""
}

// Mark returns traceroute's annotation, such as !H, or "" for an ordinary reply.
func Mark(r trace.Responder, target netip.Addr) string { return mark(r, target) }
