// Package targets reads hosts to trace: one as it was typed, or a list, which may
// be plain, a hosts file, a spreadsheet's table or an Ansible inventory.
package targets

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/whichhop/whichhop/internal/input/textfile"
)

const maxLine = 4096

// Line is a host of a list, or a line that should have held one.
type Line struct {
	Number int
	// Target has an address or a well-formed name, unless Err says why not.
	Target
	// Name is what the list calls the host. It is Host unless the list gives both.
	Name string
	Err  error
}

// Options adjusts how a list is read.
type Options struct {
	// Column is the header, or the number from 1, of the column that holds the hosts.
	Column string
	// OnDoubt, if set, is told of a line that was left out and might have been a host.
	OnDoubt func(line int, message string)
}

// Read yields the hosts of a list as they come. An error ends the list: it could
// not be read, or it is not plain where its hosts are.
func Read(r io.Reader, o Options) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		next, stop := iter.Pull2(textfile.Lines(r, maxLine))
		defer stop()
		l := &list{Options: o, pull: next}
		hosts, err := l.recognise()
		if err == nil {
			for line := range hosts {
				if !yield(line, nil) {
					return
				}
			}
		}
		if l.err != nil {
			err = l.err
		}
		if err != nil {
			yield(Line{}, err)
		}
	}
}

// list gives the rows of a file, and takes back those that were only looked at.
type list struct {
	Options
	pull   func() (string, error, bool)
	number int
	ahead  []row
	err    error
}

// row is a line that is neither blank nor a comment.
type row struct {
	number  int
	text    string
	tooLong bool
}

func (l *list) next() (row, bool) {
	for {
		r, ok := l.nextLine()
		if !ok || r.tooLong || !isBlank(r.text) {
			return r, ok
		}
	}
}

// nextLine gives blank lines and comments too.
func (l *list) nextLine() (row, bool) {
	if len(l.ahead) > 0 {
		r := l.ahead[0]
		l.ahead = l.ahead[1:]
		return r, true
	}
	text, err, ok := l.pull()
	l.number++
	tooLong := errors.Is(err, textfile.ErrLongLine)
	if err != nil && !tooLong {
		l.err, ok = err, false
	}
	return row{l.number, text, tooLong}, ok
}

func (l *list) unread(rows ...row) { l.ahead = slices.Concat(rows, l.ahead) }

func (r row) fail(err error) Line { return Line{Number: r.number, Err: err} }

var errLongLine = fmt.Errorf("the line is over the limit of %d bytes", maxLine)

// host makes a line of a target, and of any other name that the list gives it.
func (r row) host(text, name string) Line {
	t, err := Parse(text)
	if err == nil {
		err = Check(t.Host)
	}
	if name == "" || Check(name) != nil {
		name = t.Host
	}
	return Line{Number: r.number, Target: t, Name: name, Err: err}
}

func isBlank(text string) bool {
	text = strings.TrimLeftFunc(text, isPadding)
	return text == "" || text[0] == '#' && !strings.ContainsAny(text[1:min(2, len(text))], ",;")
}

// isPadding is true of what spreadsheets and joined files put around a cell:
// spaces, quotes, empty columns and byte-order marks.
func isPadding(r rune) bool {
	return unicode.IsSpace(r) || strings.ContainsRune("\"',;\ufeff\u200b\x1a", r)
}

// bare strips a comment and padding.
func bare(text string) string {
	text, _, _ = strings.Cut(text, "#")
	return strings.TrimFunc(text, isPadding)
}

// plain reads a host from each line, until one shows that the list is an inventory.
func (l *list) plain(yield func(Line) bool) {
	const remembered = 1000 // an inventory may begin with hosts of no group, and name them again
	var first []string
	for r, ok := l.next(); ok; r, ok = l.next() {
		text := bare(r.text)
		if isInventory(text) {
			l.unread(r)
			l.inventory(first, yield)
			return
		}
		if len(first) < remembered {
			first = append(first, text)
		}
		if line, wanted := r.plain(text); wanted && !yield(line) {
			return
		}
	}
}

// plain reads a lone host, or an address and its names as a hosts file has them.
func (r row) plain(text string) (line Line, wanted bool) {
	if r.tooLong {
		return r.fail(errLongLine), true
	}
	if !strings.ContainsFunc(text, unicode.IsSpace) {
		return r.host(text, ""), text != ""
	}
	if r.isRemark() && !strings.Contains(text, ";") {
		return Line{}, false
	}
	fields := strings.Fields(text)
	if len(fields) == 2 && isAddress(fields[1]) {
		slices.Reverse(fields)
	}
	address, err := netip.ParseAddr(fields[0])
	if err != nil || slices.ContainsFunc(fields[1:], isAddress) {
		return r.fail(fmt.Errorf("%.254q has several fields: expected one address or host name, or choose one with --column", text)), true
	}
	// Every hosts file has these, and none is a host.
	standard := address.IsMulticast() || address.IsUnspecified() || fields[1] == "ip6-localnet" || fields[1] == "broadcasthost"
	return r.host(fields[0], fields[1]), !standard
}
