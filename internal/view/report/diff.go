package report

import (
	"io"
	"strconv"
	"strings"

	"github.com/whichhop/whichhop/internal/view/pathdiff"
)

var diffSigns = map[pathdiff.Action]span{
	pathdiff.Added:   {"+", green, 0},
	pathdiff.Removed: {"-", red, 0},
	pathdiff.Changed: {"~", amber, 0},
}

// Diff writes the changes on the way to one target.
func Diff(w io.Writer, d pathdiff.Diff, coloured bool) error {
	return Trace{Out: w, Colour: coloured}.write(func(p *page) {
		verdict := span{"no change", green, 1}
		if d.Changed {
			verdict = span{count(len(d.Changes), "change", "changes"), amber, 1}
		}
		title := targetSpans("path to", d.Target)
		title[len(title)-1].text += ":"
		p.flow(append(title, verdict)...)
		p.endLine()
		for i, side := range []pathdiff.Made{d.Old, d.New} {
			if made := Made(side.Source, side.Started); made != "" {
				p.detail(words([]string{"old: ", "new: "}[i]+made, faint)...)
			}
		}
		for _, c := range d.Changes {
			ttl := number("", uint32(c.TTL))
			p.padTo(2 - len(ttl))
			p.put(ttl, faint)
			p.detail(append([]span{diffSigns[c.Action]}, words(Escape(c.Message), plain)...)...)
		}
		if len(d.Uncompared) > 0 {
			p.detail(words("answered in only one trace, so not compared: hop "+strings.Join(each(d.Uncompared, strconv.Itoa), ", "), faint)...)
		}
	})
}
