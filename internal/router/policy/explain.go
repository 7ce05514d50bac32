package policy

import (
	"cmp"
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
)

// Question describes a source, for [Policy.Explain].
type Question struct {
	Source    netip.Addr `json:"source"`
	Interface string     `json:"interface,omitzero"`
	VRF       string     `json:"vrf,omitzero"`
	// Key is the secret that the source's probes prove, if any.
	Key []byte `json:"-"`
}

// arrival stands in for an interface that is not named, so that "*" matches.
func (q Question) arrival() string { return cmp.Or(q.Interface, "any interface") }

// Explanation is what a source would be shown, and why.
type Explanation struct {
	Schema int `json:"schema"`
	Question
	// Passed holds the rules before the one that decides.
	Passed []PassedRule `json:"passed,omitempty"`
	// Rule counts from 1. It is zero if none matches.
	Rule   int      `json:"rule,omitzero"`
	Line   int      `json:"line,omitzero"`
	Reveal []string `json:"reveal,omitempty"`
	Fields []string `json:"fields,omitempty"`
	Hide   []string `json:"hide,omitempty"`
	// Probe holds the PROBE queries that the source may make.
	Probe []string `json:"probe,omitempty"`
}

// PassedRule is a rule that does not match, and the first key that keeps it from that.
type PassedRule struct {
	Rule int    `json:"rule"`
	Line int    `json:"line"`
	Key  string `json:"key"`
}

// Explain decides as [Policy.Match] does.
func (p *Policy) Explain(q Question) Explanation {
	e := Explanation{Schema: 1, Question: q, Probe: p.Probe.queries(q)}
	for i := range p.Rules {
		r := &p.Rules[i]
		if key := r.obstacle(q); key != "" {
			e.Passed = append(e.Passed, PassedRule{i + 1, r.Line, key})
			continue
		}
		if e.Rule, e.Line = i+1, r.Line; !r.Silent() {
			e.Reveal, e.Fields, e.Hide = words(r.Reveal, revealWords), words(r.Fields, fieldWords), r.Hide
		}
		break
	}
	return e
}

func (r *Rule) obstacle(q Question) string {
	switch {
	case !r.From.Contain(q.Source):
		return "from"
	case !r.Interfaces.Match(q.arrival()):
		return "interfaces"
	case !r.inVRF(q.VRF):
		return "vrfs"
	case r.Key != nil && string(r.Key) != string(q.Key):
		return "token_file"
	}
	return ""
}

func words[T Reveal | Fields](set T, known []string) (present []string) {
	for i, word := range known {
		if set&(1<<i) != 0 {
			present = append(present, word)
		}
	}
	return present
}

func (p *Probe) queries(q Question) (allowed []string) {
	for _, c := range []struct {
		name  string
		local bool
		query icmpext.Query
	}{{"name", true, icmpext.ByName}, {"index", true, icmpext.ByIndex}, {"address", true, icmpext.ByAddress}, {"neighbor", false, icmpext.ByAddress}} {
		if p.Enabled && p.Interfaces.Match(q.arrival()) && p.AllowsLocal(q.Source, c.local) && p.AllowsQuery(q.Source, c.query) {
			allowed = append(allowed, c.name)
		}
	}
	return allowed
}
