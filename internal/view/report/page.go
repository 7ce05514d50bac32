package report

import (
	"bytes"
	"unicode/utf8"

	"github.com/whichhop/whichhop/internal/view/style"
)

const (
	pageWidth = 80
	margin    = 4 // holds the TTL
	hanging   = 6 // where a wrapped line goes on
)

// span is text that is kept on one line if it can be.
type span struct {
	text   string
	colour colour
	// gap is the number of spaces before it, unless it starts a line.
	gap int
}

func (s span) width() int { return utf8.RuneCountInString(s.text) }

// page lays spans out within pageWidth.
type page struct {
	bytes.Buffer
	coloured bool
	column   int
}

func (p *page) padTo(column int) {
	for ; p.column < column; p.column++ {
		p.WriteByte(' ')
	}
}

func (p *page) put(text string, c colour) {
	p.column += utf8.RuneCountInString(text)
	p.WriteString(style.Palette(p.coloured).Paint(c, text))
}

func (p *page) endLine() {
	p.WriteByte('\n')
	p.column = 0
}

func (p *page) wrap() {
	p.endLine()
	p.padTo(hanging)
}

// flow writes spans from the current column, leaving out the empty ones.
func (p *page) flow(spans ...span) {
	first := true
	for _, s := range spans {
		switch {
		case s.text == "":
			continue
		case first:
		case p.column+s.gap+s.width() > pageWidth:
			p.wrap()
		default:
			p.padTo(p.column + s.gap)
		}
		first = false
		if p.column+len(s.text) <= pageWidth {
			p.put(s.text, s.colour)
			continue
		}
		rest := []rune(s.text)
		for p.column+len(rest) > pageWidth {
			room := pageWidth - p.column
			p.put(string(rest[:room]), s.colour)
			p.wrap()
			rest = rest[room:]
		}
		p.put(string(rest), s.colour)
	}
}

// detail writes spans as a line beneath a hop.
func (p *page) detail(spans ...span) {
	p.padTo(margin)
	p.flow(spans...)
	p.endLine()
}
