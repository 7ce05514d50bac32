package report

import "github.com/whichhop/whichhop/trace"

// SavedHeader writes the first lines of a saved trace, whose hop limit is not known.
func (t Trace) SavedHeader(r trace.Result) error {
	return t.write(func(p *page) {
		p.flow(append(targetSpans("trace to", t.Target), span{"by " + string(r.Protocol), plain, 1})...)
		p.endLine()
		if made := Made(r.Source, r.Started); made != "" {
			p.flow(words(made, faint)...)
			p.endLine()
		}
	})
}

func targetSpans(before string, t trace.Target) []span {
	name, a := Escape(t.Name), address(t.Address)
	if name == "" || name == a {
		return []span{{text: before}, {a, bold, 1}}
	}
	return []span{{text: before}, {name, bold, 1}, {"(" + a + ")", plain, 1}}
}
