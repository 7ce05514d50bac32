// Package report writes results for people and for programs.
package report

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/whichhop/whichhop/internal/view/style"
)

// Short names, for lines that hold several spans.
const (
	plain = style.Plain
	bold  = style.Bold
	faint = style.Faint
	red   = style.Red
	green = style.Green
	amber = style.Amber
	cyan  = style.Cyan
)

type colour = style.Style

// Escape makes text from the network safe to print. Control characters,
// invisible ones, invalid UTF-8 and backslashes become Go escapes.
func Escape(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' || r == '\\' }) {
		return s
	}
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.IsPrint(r) && r != '\\' && r != utf8.RuneError {
			b.WriteRune(r)
		} else {
			quoted := strconv.QuoteToASCII(s[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[size:]
	}
	return b.String()
}
