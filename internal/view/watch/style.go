package watch

import (
	"strings"

	"github.com/charmbracelet/x/ansi"
)

// ink is the parameter of an ANSI graphic rendition sequence. Only the basic
// colours are used, so that the terminal's theme decides.
type ink string

const (
	plain   ink = ""
	bold    ink = "1"
	faint   ink = "2"
	inverse ink = "7"
	red     ink = "31"
	green   ink = "32"
	amber   ink = "33"
	cyan    ink = "36"
)

// palette colours text if it is true. Nothing is said by colour alone.
type palette bool

func (p palette) paint(i ink, text string) string {
	if !p || i == plain || text == "" {
		return text
	}
	return "\x1b[" + string(i) + "m" + text + "\x1b[0m"
}

// fit cuts or pads text to a width.
func fit(text string, width int) string {
	text = ansi.Truncate(text, width, "…")
	return text + spaces(width-ansi.StringWidth(text))
}

func spaces(n int) string { return strings.Repeat(" ", max(n, 0)) }

// join puts sep between the parts that are not empty.
func join(sep string, parts ...string) (text string) {
	for _, part := range parts {
		if text != "" && part != "" {
			text += sep
		}
		text += part
	}
	return text
}

// wrap breaks text into lines of a width, the first after prefix and the rest
// beneath it.
func (p palette) wrap(prefix string, i ink, text string, width int) (lines []string) {
	indent := ansi.StringWidth(prefix)
	for line := range strings.SplitSeq(ansi.Wrap(text, max(width-indent, 1), ""), "\n") {
		lines, prefix = append(lines, prefix+p.paint(i, line)), spaces(indent)
	}
	return lines
}
