package report

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/input/capture"
	"github.com/whichhop/whichhop/internal/input/decode"
	"github.com/whichhop/whichhop/probe"
)

// Records writes decoded messages as text.
type Records struct {
	Out    io.Writer
	Colour bool
	// Lint prints every problem. Without it, only those that cost a receiver something.
	Lint bool

	page page // kept for its memory
}

// Write writes one message.
func (w *Records) Write(r *decode.Record) error {
	p := &w.page
	p.coloured = w.Colour
	when := ""
	if !r.Time.IsZero() {
		when = r.Time.Format(time.RFC3339Nano)
	}
	p.flow(span{strconv.Itoa(r.Frame), bold, 0}, span{when, faint, 2}, span{between(r.Source, r.Destination), plain, 2})
	p.endLine()
	for _, wrapper := range r.Through {
		p.wrapper(wrapper)
	}
	kind := "(type " + strconv.Itoa(int(r.ICMP.Type)) + ", code " + strconv.Itoa(int(r.ICMP.Code)) + ")"
	if r.Probe != nil {
		p.probeMessage(r.Probe, icmpext.ProbeCode(r.ICMP.Code), kind)
	} else {
		about := prefixed("about ", between(r.Quoted.Source, r.Quoted.Destination))
		p.detail(span{r.Family.Describe(r.ICMP.Type, r.ICMP.Code), bold, 0}, span{kind, faint, 1}, span{number("mtu ", r.ICMP.MTU), plain, 2},
			span{number("pointer ", r.ICMP.Pointer), plain, 2}, span{about, plain, 2}, span{number("protocol ", uint32(r.Quoted.Protocol)), plain, 1})
	}
	if r.Extensions != nil {
		p.extensions(*r.Extensions, true)
	}
	if r.Truncated {
		p.detail(span{"the capture holds only the start of this message", amber, 0})
	}
	for _, problem := range r.Problems {
		if problem.Discard {
			p.detail(words(fmt.Sprintf("! discard: byte %d: %s (%s)", problem.Offset, problem.Message, problem.Rule), red)...)
		} else if w.Lint || problem.Unreadable {
			p.detail(words(fmt.Sprintf("! byte %d: %s (%s)", problem.Offset, problem.Message, problem.Rule), amber)...)
		}
	}
	_, err := p.WriteTo(w.Out)
	return err
}

// wrapperNames has the usual spelling of each kind of wrapper, and the name of its ID.
var wrapperNames = map[string]struct{ kind, id string }{
	"vxlan": {"VXLAN", "VNI "}, "geneve": {"GENEVE", "VNI "}, "gre": {"GRE", "key "}, "erspan": {"ERSPAN", "session "},
	"ip-in-ip": {kind: "IP-in-IP"}, "srv6": {kind: "SRv6"}, "pppoe": {"PPPoE", "session "}, "snap": {kind: "SNAP"},
}

func (p *page) wrapper(w capture.Wrapper) {
	names, id := wrapperNames[w.Kind], ""
	if w.ID != nil {
		id = names.id + strconv.FormatUint(uint64(*w.ID), 10)
	}
	p.detail(span{"through", faint, 0}, span{names.kind, plain, 1}, span{id, plain, 2}, span{between(w.Source, w.Destination), plain, 2})
}

func between(source, destination netip.Addr) string {
	if !source.IsValid() {
		return ""
	}
	return source.String() + " > " + destination.String()
}

func (p *page) probeMessage(m *decode.Probe, code icmpext.ProbeCode, kind string) {
	title, about := "PROBE request", cmp.Or(Escape(m.Name), m.Address)
	if m.Status != nil {
		title = "PROBE reply"
	}
	if m.Index != nil {
		about = fmt.Sprint("index ", *m.Index)
	}
	if m.Local != nil && !*m.Local {
		about = "neighbour " + about
	}
	p.detail(span{title, bold, 0}, span{kind, faint, 1}, span{fmt.Sprintf("id %d  seq %d", m.ID, m.Sequence), plain, 2}, span{about, cyan, 2})
	if s := m.Status; s != nil {
		reply := probe.Reply{Code: code, State: s.State, Active: s.Active, IPv4: s.IPv4, IPv6: s.IPv6}
		p.detail(span{text: answerText(&reply, s.State != 0 || m.Local != nil && !*m.Local)})
	}
}
