package report

import (
	"net/netip"
	"strings"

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

// Crossing returns "incoming -> outgoing", or "" if the responder names neither.
func Crossing(r trace.Responder) string {
	router := r.Extensions.Router
	if !r.Extensions.Underlay.IsZero() {
		router = r.Extensions.Underlay
	}
	if way := crossing(router); len(way) > 1 {
		return way[0].text + " " + way[1].text
	}
	return ""
}

// Mark returns traceroute's annotation, such as !H, or "" for an ordinary reply.
func Mark(r trace.Responder, target netip.Addr) string { return mark(r, target) }
