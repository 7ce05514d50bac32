// Package style colours text for a terminal, and says when that is wanted.
package style

import (
	"io"
	"os"

	"golang.org/x/term"
)

// Style is the parameter of an ANSI graphic rendition sequence.
type Style string

// Only the basic colours are used, so that the terminal's theme decides.
const (
	Plain   Style = ""
	Bold    Style = "1"
	Faint   Style = "2"
	Inverse Style = "7"
	Red     Style = "31"
	Green   Style = "32"
	Amber   Style = "33"
	Cyan    Style = "36"
)

// Palette colours text if it is true. Nothing may be said by colour alone.
type Palette bool

// Paint returns text in a style.
func (p Palette) Paint(s Style, text string) string {
	if !p || s == Plain || text == "" {
		return text
	}
	return "\x1b[" + string(s) + "m" + text + "\x1b[0m"
}

// WantsColour reports whether w is a terminal whose user has not refused colour.
func WantsColour(w io.Writer) bool { return os.Getenv("NO_COLOR") == "" && IsScreen(w) }

// IsScreen reports whether w is a terminal that can be drawn on.
func IsScreen(w io.Writer) bool {
	return os.Getenv("TERM") != "dumb" && IsTerminal(w) && takesSequences(w.(*os.File))
}

// IsTerminal reports whether w is a terminal of any kind.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}
