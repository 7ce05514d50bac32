// Package targets reads lists of hosts to trace.
package targets

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"strings"
	"unicode"

	"github.com/whichhop/whichhop/internal/input/textfile"
)

const (
	maxLine = 4096
	maxName = 254 // with a final dot
)

// Line is a line of a list that is neither blank nor a comment.
type Line struct {
	Number int
	// Host is an address or a well-formed name, unless Err says why not.
	Host string
	Err  error
}

// Read yields the lines of a list as they come. An error is a failure to read,
// and ends the list.
func Read(r io.Reader) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		number := 0
		for text, err := range textfile.Lines(r, maxLine) {
			number++
			line := Line{Number: number}
			switch {
			case errors.Is(err, textfile.ErrLongLine):
				line.Err = fmt.Errorf("the line is over the limit of %d bytes", maxLine)
			case err != nil:
				yield(line, err)
				return
			default:
				if line.Host = bare(text); line.Host == "" {
					continue
				}
				line.Err = Check(line.Host)
			}
			if !yield(line, nil) {
				return
			}
		}
	}
}

// bare strips a comment, and what spreadsheets and joined files put around a
// cell: quotes, empty columns and byte-order marks.
func bare(text string) string {
	text, _, _ = strings.Cut(text, "#")
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("\",;\ufeff\u200b\x1a", r) })
}

// Check says why host is neither an address nor a name, so that it need not be
// put to a resolver. If it passes, it is printable ASCII.
func Check(host string) error {
	foreign := func(allowed string) bool {
		return strings.ContainsFunc(host, func(r rune) bool {
			return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(allowed, r)
		})
	}
	if len(host) > maxName {
		return fmt.Errorf("%.40q... is too long for a host name", host)
	}
	if _, err := netip.ParseAddr(host); err == nil && !foreign(".:%-_@+") {
		return nil
	}
	if _, err := netip.ParsePrefix(host); err == nil {
		return fmt.Errorf("%q is a prefix: give single addresses", host)
	}
	// No top-level domain is a number, and some resolvers read 010.1 as 8.0.0.1.
	labels := strings.Split(strings.TrimSuffix(host, "."), ".")
	switch {
	case strings.ContainsAny(host, " \t,;"):
		return fmt.Errorf("%q has several fields: expected one address or host name", host)
	case foreign(".-_") || strings.Trim(labels[len(labels)-1], "0123456789") == "":
		return fmt.Errorf("%q is neither an IP address nor a host name", host)
	}
	return nil
}
