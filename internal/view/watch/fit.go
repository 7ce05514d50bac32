package watch

import (
	"strings"

	"github.com/charmbracelet/x/ansi"

	"github.com/whichhop/whichhop/internal/view/style"
)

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
func wrap(p style.Palette, prefix string, i style.Style, text string, width int) (lines []string) {
	indent := ansi.StringWidth(prefix)
	for line := range strings.SplitSeq(ansi.Wrap(text, max(width-indent, 1), ""), "\n") {
		lines, prefix = append(lines, prefix+p.Paint(i, line)), spaces(indent)
	}
	return lines
}
