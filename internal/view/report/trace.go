package report

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// timesColumn leaves room for three times and a mark.
const timesColumn = 48

// Trace writes a trace piece by piece, as its hops become known.
type Trace struct {
	Out    io.Writer
	Target trace.Target
	Colour bool
	// Every prints each field of each object, in place of the summary.
	Every bool
}

func (t Trace) write(fill func(*page)) error {
	p := page{coloured: t.Colour}
	fill(&p)
	_, err := io.WriteString(t.Out, p.String())
	return err
}

// Header writes the first line.
func (t Trace) Header(protocol trace.Protocol, maxTTL int) error {
	return t.write(func(p *page) {
		address := t.Target.Address.String()
		name, also := cmp.Or(t.Target.Name, address), ""
		if name != address {
			also = "(" + Escape(address) + ")"
		}
		p.flow(span{text: "trace to"}, span{Escape(name), bold, 1}, span{also, plain, 1},
			span{fmt.Sprintf("by %s, %s at most", protocol, count(maxTTL, "hop", "hops")), plain, 1})
		p.endLine()
	})
}

// Hop writes one hop.
func (t Trace) Hop(hop trace.Hop) error {
	return t.write(func(p *page) {
		p.put(fmt.Sprintf("%2d", hop.TTL), faint)
		lost, mtu := hop.Sent, number("F=", uint32(hop.MTU))
		if hop.Sent == 0 && hop.MTU > 0 { // too big for the local link
			lost, mtu = 1, number("!F-", uint32(hop.MTU))
		}
		for i, r := range hop.Responders {
			lost -= len(r.RTTMillis)
			p.padTo(margin)
			name := Escape(RouterName(r))
			p.flow(span{name, bold, 0}, span{Escape(r.Address.String()), plain, 2}, asNumber(r.AS), span{mtu, amber, 2})
			mtu = ""
			if i == len(hop.Responders)-1 {
				p.times(r.RTTMillis, lost, mark(r, t.Target.Address))
			} else {
				p.times(r.RTTMillis, 0, mark(r, t.Target.Address))
			}
			p.whereabouts(r)
			p.extensions(r.Extensions, t.Every)
			if r.Unreadable != "" {
				p.detail(words("unreadable extension: "+Escape(r.Unreadable), amber)...)
			}
		}
		if len(hop.Responders) == 0 {
			p.padTo(margin)
			p.flow(append(stars(lost), span{mtu, amber, 2})...)
			p.endLine()
		}
		if r := hop.TooBig; r != nil && t.Every {
			p.detail(span{"too big at", faint, 0}, span{address(r.Address), plain, 1})
			p.extensions(r.Extensions, true)
		}
	})
}

// Corrections writes again each hop that has had a reply since it was written.
func (t Trace) Corrections(written, final []trace.Hop) error {
	for i, hop := range final[:min(len(final), len(written))] {
		if answers(hop) == answers(written[i]) {
			continue
		}
		err := t.write(func(p *page) {
			p.flow(span{fmt.Sprintf("hop %d answered late:", hop.TTL), amber, 0})
			p.endLine()
		})
		if err = cmp.Or(err, t.Hop(hop)); err != nil {
			return err
		}
	}
	return nil
}

func answers(hop trace.Hop) (n int) {
	for _, r := range hop.Responders {
		n += len(r.RTTMillis)
	}
	return n
}

// asNumber is in brackets, as traceroute has it.
func asNumber(as trace.AS) span {
	if as.Number == 0 {
		return span{}
	}
	return span{"[" + as.String() + "]", plain, 1}
}

// whereabouts writes the name of a responder's AS, and its place.
func (p *page) whereabouts(r trace.Responder) {
	if r.AS.Name != "" || r.Place != (trace.Place{}) {
		p.detail(span{Escape(r.AS.Name), faint, 0}, span{Escape(r.Place.String()), faint, 2})
	}
}

// Summary writes the findings and the last line. interrupted says that the trace was cut short.
func (t Trace) Summary(r trace.Result, interrupted bool) error {
	verdict := span{"not reached", red, 0}
	switch {
	case r.Reached:
		verdict = span{fmt.Sprintf("reached at hop %d", distance(r)), green, 0}
	case interrupted:
		verdict = span{"interrupted", amber, 0}
	case len(r.Hops) > 0:
		last := r.Hops[len(r.Hops)-1]
		for _, responder := range last.Responders {
			if mark(responder, r.Target.Address) != "" {
				verdict.text = fmt.Sprintf("not reached: %s at hop %d", responder.Describe(), last.TTL)
			}
		}
	}
	return t.write(func(p *page) {
		for _, f := range r.Findings {
			p.flow(words("! "+Escape(f.Message), red)...)
			p.endLine()
		}
		if !r.Reached && !interrupted && r.Graph == nil {
			p.lastHeard(r)
		}
		discarded := ""
		if r.Discarded > 0 {
			discarded = "(" + count(r.Discarded, "malformed reply", "malformed replies") + " discarded)"
		}
		p.flow(verdict, span{discarded, amber, 1})
		p.endLine()
	})
}

// distance is the hop of a target that was reached.
func distance(r trace.Result) int { return cmp.Or(r.Distance(), r.Hops[len(r.Hops)-1].TTL) }

// lastHeard names the router past which a flow is silent, unless a finding explains that.
func (p *page) lastHeard(r trace.Result) {
	for i, hop := range slices.Backward(r.Hops) {
		if len(hop.Responders) == 0 {
			continue
		}
		last := hop.Responders[0]
		if i < len(r.Hops)-1 && !slices.ContainsFunc(r.Findings, func(f trace.Finding) bool { return f.Kind != trace.RateLimited }) {
			s := topology.Subject(last)
			where := join(" ", Escape(identity.Of(last.Address, &last.Extensions).Label()), prefixed("out by ", link(s.Outgoing, s.OutgoingSub)))
			p.flow(words(fmt.Sprintf("no answer past hop %d (%s); --multipath tries other flows", hop.TTL, where), amber)...)
			p.endLine()
		}
		return
	}
}

// RouterName is what a router calls itself, or else its name in DNS. An address in its
// node object tells it from others that answer from the same one, and so is shown too.
func RouterName(r trace.Responder) string {
	node := r.Extensions.Node
	if node.Name.IsZero() && node.Address.IsValid() && node.Address != r.Address {
		return join(" ", node.Address.String(), r.Name)
	}
	return cmp.Or(node.Name.String(), r.Name)
}

// times ends a responder's line, or starts another if there is no room.
func (p *page) times(millis []float64, lost int, mark string) {
	var spans []span
	for _, ms := range millis {
		spans = append(spans, span{fmt.Sprintf("%6.2f", ms), plain, 1})
	}
	spans = append(spans, span{"ms", faint, 1})
	spans = append(spans, stars(lost)...)
	spans = append(spans, span{mark, red, 1})
	width := 0
	for _, s := range spans {
		width += s.gap + s.width()
	}
	start := max(min(timesColumn, pageWidth-width), hanging)
	if p.column+1+width > pageWidth {
		p.endLine()
	}
	p.padTo(max(start, p.column+1))
	p.flow(spans...)
	p.endLine()
}

func stars(n int) (spans []span) {
	for range n {
		spans = append(spans, span{"*", amber, 1})
	}
	return spans
}

// mark is traceroute's annotation for a reply that ends a trace short of target.
func mark(r trace.Responder, target netip.Addr) string {
	if r.Arrived(target) {
		return ""
	}
	switch r.Reason() {
	case icmpext.TimeExceeded, icmpext.NotAnError:
		return ""
	case icmpext.HostUnreachable:
		return "!H"
	case icmpext.NetworkUnreachable:
		return "!N"
	case icmpext.ProtocolUnreachable:
		return "!P"
	case icmpext.Prohibited, icmpext.PortUnreachable:
		return "!X"
	case icmpext.TooBig:
		return fmt.Sprintf("!F-%d", r.ICMP.MTU)
	case icmpext.OtherUnreachable:
		if m := rareMarks[r.ICMP.Code]; m != "" && r.Address.Is4() {
			return m
		}
	}
	return fmt.Sprintf("!<%d-%d>", r.ICMP.Type, r.ICMP.Code)
}

// rareMarks are for a failed source route, and a precedence violation or cutoff.
var rareMarks = map[uint8]string{5: "!S", 14: "!V", 15: "!C"}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return strconv.Itoa(n) + " " + many
}
