package report

import (
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/probe"
)

// Probe writes the results of one PROBE run, and keeps its totals.
type Probe struct {
	Out            io.Writer
	Proxy          netip.Addr
	Query          probe.Query
	Neighbor, JSON bool

	sent, replies, errors    int
	fastest, slowest, summed time.Duration
	last                     probe.Reply
}

type probeLine struct {
	Schema   int                `json:"schema"`
	Sequence int                `json:"sequence"`
	Replied  bool               `json:"replied"`
	RTT      float64            `json:"rtt_ms,omitzero"`
	Code     *icmpext.ProbeCode `json:"code,omitzero"`
	Active   *bool              `json:"active,omitzero"`
	IPv4     *bool              `json:"ipv4,omitzero"`
	IPv6     *bool              `json:"ipv6,omitzero"`
	State    icmpext.State      `json:"state,omitzero"`
	Error    probeError         `json:"error,omitzero"`
	Text     string             `json:"text"`
}

type probeError struct {
	From netip.Addr `json:"from"`
	Type uint8      `json:"type"`
	Code uint8      `json:"code"`
	MTU  uint32     `json:"mtu,omitzero"`
}

// Result writes one result. The header waits for the first, so that a failure
// to start is the only line.
func (p *Probe) Result(r probe.Result) error {
	p.tally(r)
	line := p.line(r)
	if p.JSON {
		return JSON(p.Out, line)
	}
	text := fmt.Sprintf("seq=%d  %s", r.Sequence, line.Text)
	if r.RTT > 0 {
		text += fmt.Sprintf("  %.3f ms", line.RTT)
	}
	if p.sent == 1 {
		subject := "its interface"
		if p.Neighbor {
			subject = "its neighbour"
		}
		text = fmt.Sprintf("PROBE %s about %s with %s\n%s", p.Proxy, subject, p.Query, text)
	}
	_, err := fmt.Fprintln(p.Out, text)
	return err
}

func (p *Probe) tally(r probe.Result) {
	p.sent++
	if r.Error != nil {
		p.errors++
	}
	if r.Reply == nil {
		return
	}
	if p.replies++; p.replies == 1 {
		p.fastest = r.RTT
	}
	p.last, p.fastest, p.slowest, p.summed = *r.Reply, min(p.fastest, r.RTT), max(p.slowest, r.RTT), p.summed+r.RTT
}

func (p *Probe) line(r probe.Result) probeLine {
	line := probeLine{Schema: 1, Sequence: r.Sequence, RTT: probeMillis(r.RTT), Text: "No reply"}
	if e := r.Error; e != nil {
		line.Error = probeError{e.From, e.Type, e.Code, e.MTU}
		line.Text = fmt.Sprintf("ICMP error from %s: %s%s", e.From, e.Reason, number(", MTU ", e.MTU))
	}
	if a := r.Reply; a != nil {
		line.Replied, line.Code, line.State, line.Text = true, &a.Code, a.State, answerText(a, p.Neighbor)
		if !p.Neighbor {
			line.Active, line.IPv4, line.IPv6 = &a.Active, &a.IPv4, &a.IPv6
		}
	}
	return line
}

func answerText(r *probe.Reply, neighbor bool) string {
	switch {
	case r.Code > icmpext.MultipleInterfaces:
		return fmt.Sprintf("Unknown code %d", r.Code)
	case r.Code != icmpext.NoError:
		return [...]string{"Malformed query", "No such interface", "No such table entry", "Multiple interfaces satisfy the query"}[r.Code-1]
	case neighbor && r.State == 0:
		return "Neighbour state not given"
	case neighbor:
		return "Neighbour state: " + r.State.String()
	case !r.Active:
		return "Interface inactive"
	case r.IPv4 && r.IPv6:
		return "Interface active, with IPv4 and IPv6 running"
	case r.IPv4:
		return "Interface active, with IPv4 running"
	case r.IPv6:
		return "Interface active, with IPv6 running"
	}
	return "Interface active, with no IPv4 or IPv6 running"
}

// Summary writes the totals. JSON has none.
func (p *Probe) Summary() error {
	if p.JSON || p.sent == 0 {
		return nil
	}
	text := count(p.sent, "request", "requests") + ", " + count(p.replies, "reply", "replies")
	if p.errors > 0 {
		text += ", " + count(p.errors, "error", "errors")
	}
	text += fmt.Sprintf(", %.3g%% loss", 100*float64(p.sent-p.replies)/float64(p.sent))
	if p.replies > 0 {
		text += fmt.Sprintf(", rtt min/avg/max %.3f/%.3f/%.3f ms",
			probeMillis(p.fastest), probeMillis(p.summed/time.Duration(p.replies)), probeMillis(p.slowest))
	}
	_, err := fmt.Fprintln(p.Out, text)
	return err
}

// Silent reports whether requests went out and nothing at all came back.
func (p *Probe) Silent() bool { return p.sent > 0 && p.replies+p.errors == 0 }

// Good reports whether the last reply told of an active interface, or of a
// neighbour that the proxy can send to.
func (p *Probe) Good() bool {
	return p.last.Active || p.last.State >= icmpext.StateReachable && p.last.State <= icmpext.StateProbe
}

func probeMillis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
