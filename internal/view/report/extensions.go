package report

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
)

// extensions writes the objects of one reply: every field, or a summary.
func (p *page) extensions(e icmpext.Extensions, every bool) {
	if every {
		p.routerFields("", &e.Router)
	} else if way := crossing(e.Router); len(way) > 0 {
		p.detail(way...)
	}
	p.labels("", e.MPLS)
	p.multipath(e.Multipath, every)
	if u := e.Underlay; every {
		p.routerFields("underlay ", &u)
	} else if !u.IsZero() {
		if u.Node == (icmpext.Node{}) { // its first object then only names the node
			u.Node.Address, u.Incoming.Address = u.Incoming.Address, netip.Addr{}
		}
		node := []span{{"> underlay", faint, 0}, {Escape(u.Node.Name.String()), bold, 1}, {address(u.Node.Address), plain, 1}}
		p.detail(append(node, crossing(u)...)...)
	}
	p.labels("underlay ", e.Underlay.MPLS)
	if e.Pointer != 0 {
		p.detail(span{"pointer", faint, 0}, span{pointerText(e.Pointer), plain, 1})
	}
	for _, o := range e.Unknown {
		spans := []span{{fmt.Sprintf("object class %d type %d", o.Class, o.CType), faint, 0}}
		for i := 0; i < len(o.Payload); i += 4 {
			spans = append(spans, span{fmt.Sprintf("%x", []byte(o.Payload[i:min(i+4, len(o.Payload))])), plain, 1})
		}
		p.detail(spans...)
	}
}

// crossing is "incoming -> outgoing  next hop ADDRESS", as far as it is known.
func crossing(r icmpext.Router) (spans []span) {
	in, out := link(r.Incoming, r.IncomingSub), link(r.Outgoing, r.OutgoingSub)
	if in != "" || out != "" {
		spans = append(spans, span{cmp.Or(in, "?"), cyan, 2}, span{"-> " + cmp.Or(out, "?"), cyan, 1})
	}
	if !r.NextHop.IsZero() {
		spans = append(spans, span{"next hop " + cmp.Or(address(r.NextHop.Address), shortName(r.NextHop)), plain, 2})
	}
	return spans
}

func link(whole, component icmpext.Interface) string {
	if component.IsZero() {
		return shortName(whole)
	}
	return shortName(whole) + "[" + shortName(component) + "]"
}

// shortName is the most telling field of an interface.
func shortName(i icmpext.Interface) string {
	return cmp.Or(Escape(i.Name.String()), address(i.Address), number("#", i.Index), number("mtu ", i.MTU))
}

func (p *page) routerFields(prefix string, r *icmpext.Router) {
	if r.Node != (icmpext.Node{}) {
		p.fields(prefix+"node", &icmpext.Interface{Name: r.Node.Name, Address: r.Node.Address})
	}
	for i, in := range inRoles(r) {
		if !in.IsZero() {
			p.fields(prefix+roles[i], in)
		}
	}
}

// fields writes a line with every field of an interface, and then more.
func (p *page) fields(title string, i *icmpext.Interface, more ...span) {
	const titleWidth = 8
	if len(title) < titleWidth {
		title += strings.Repeat(" ", titleWidth-len(title))
	}
	spans := [7]span{
		{title, faint, 0},
		{Escape(i.Name.String()), cyan, 2},
		{address(i.Address), plain, 2},
		{number("index ", i.Index), plain, 2},
		{number("mtu ", i.MTU), plain, 2},
	}
	p.detail(append(spans[:5], more...)...)
}

func (p *page) labels(prefix string, stack []icmpext.Label) {
	for _, l := range stack {
		text := fmt.Sprintf("label %d  tc %d  ttl %d", l.Label, l.TrafficClass, l.TTL)
		if l.Bottom {
			text += "  bottom"
		}
		p.detail(span{prefix + "MPLS", faint, 0}, span{text, plain, 1})
	}
}

func (p *page) multipath(m icmpext.Multipath, every bool) {
	if m.IsZero() || m.Total == 1 && !every {
		return
	}
	p.detail(span{count(int(m.Total), "path", "parallel paths"), faint, 0})
	if !every {
		return
	}
	for _, member := range m.Members {
		state := ""
		if member.State != 0 {
			state = member.State.String()
		}
		p.fields("path "+strconv.Itoa(int(member.Sequence)), &member.Interface, span{prefixed("next hop ", address(member.NextHop)), plain, 2}, span{state, plain, 2})
	}
}

func address(a netip.Addr) string {
	switch {
	case !a.IsValid():
		return ""
	case a.Zone() == "":
		return a.String()
	}
	return Escape(a.String())
}

func number(prefix string, n uint32) string {
	if n == 0 {
		return ""
	}
	return string(strconv.AppendUint(append(make([]byte, 0, 32), prefix...), uint64(n), 10))
}

func words(text string, c colour) (spans []span) {
	for word := range strings.FieldsSeq(text) {
		spans = append(spans, span{word, c, 1})
	}
	return spans
}
