package targets

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// table reads the hosts from one column of a spreadsheet's text.
type table struct {
	*list
	separator byte
	header    []string // nil if there is none
	// column holds the hosts, and names their names if it is not -1.
	column, names int
}

// separatorOf returns the commonest separator outside quotes and comments. Spaces
// count only if the user asks for a column.
func separatorOf(text string, spaces bool) byte {
	if before, _, ok := strings.Cut(text, "#"); ok && before != "" && !strings.Contains(text, "#,") && !strings.Contains(text, "#;") && !strings.ContainsAny(before, ",;\"") {
		if text = strings.TrimSpace(before); !spaces && !strings.Contains(text, "\t") {
			return 0
		}
	}
	best, most := byte(0), 1
	for _, separator := range []byte("\t;,|") {
		if cells, _ := split(text, separator); len(cells) > most {
			best, most = separator, len(cells)
		}
	}
	if best == 0 && spaces && !isHeader(bare(text)) {
		return ' '
	}
	return best
}

// split cuts a row into cells, and reports whether the last one's quote is still
// open. Unlike encoding/csv it lets the row's end be known without reading on.
func split(text string, separator byte) (cells []string, open bool) {
	if separator == ' ' {
		return strings.Fields(bare(text)), false
	}
	start, quoted := 0, false
	for i := range len(text) {
		switch c := text[i]; {
		case c == '"' && (quoted || strings.TrimFunc(text[start:i], isPadding) == ""):
			quoted, open = true, !open
		case c == separator && !open:
			cells = append(cells, strings.TrimFunc(text[start:i], isPadding))
			start, quoted = i+1, false
		}
	}
	return append(cells, strings.TrimFunc(text[start:], isPadding)), open
}

// record returns the next row, which a line break inside quotes does not end.
func (t *table) record() (r row, cells []string, ok bool) {
	r, ok = t.next()
	cells, open := split(r.text, t.separator)
	for open && t.err == nil {
		more, found := t.nextLine()
		if !found && t.err != nil {
			break
		}
		if r.text += "\n" + more.text; !found || len(r.text) > maxLine {
			t.err = fmt.Errorf("line %d: a quote is not closed within %d bytes", r.number, maxLine)
		}
		cells, open = split(r.text, t.separator)
	}
	return r, cells, ok && t.err == nil
}

// open reads any header and chooses the column. If the next row turns out not to
// begin a table, it is left unread.
func (t *table) open() (found bool, err error) {
	first, cells, _ := t.record()
	t.unread(first)
	named := slices.ContainsFunc(cells, func(cell string) bool { return sameHeader(cell, t.Column) }) && !isNumber(t.Column)
	known := named || slices.ContainsFunc(cells, isHeader)
	if len(columnsOf(cells, address)) > 0 || !known && len(columnsOf(cells, name)) > 0 {
		return true, t.choose(cells)
	}
	t.next()
	second, below, ok := t.record()
	if ok {
		t.unread(second)
	}
	hasHosts := len(columnsOf(below, address))+len(columnsOf(below, name)) > 0
	switch {
	case !known && (len(below) < 2 && ok || !hasHosts && slices.ContainsFunc(below, isHeader)), !ok && !known && t.Column == "":
		t.unread(first)
		return false, nil
	case known || hasHosts || t.Column == "":
		t.header = cells
		return true, t.choose(below)
	}
	t.unread(first)
	return true, t.choose(cells)
}

func columnsOf(cells []string, c content) (columns []int) {
	for i, cell := range cells {
		if contentOf(cell) == c {
			columns = append(columns, i)
		}
	}
	return columns
}

// choose finds the column of hosts, from the header and the first row of data.
func (t *table) choose(first []string) error {
	candidates := t.candidates(first)
	if len(candidates) != 1 {
		problem := "it is not plain which column holds the hosts: choose one with --column"
		if t.Column != "" {
			problem = fmt.Sprintf("--column %.80q matches %d columns", t.Column, len(candidates))
		}
		return fmt.Errorf("%s. The columns are %s", problem, t.describe(first))
	}
	t.column = candidates[0]
	t.names = slices.IndexFunc(t.header, func(header string) bool { return isHeader(header) && promiseOf(header) == name })
	return nil
}

func (t *table) candidates(first []string) (columns []int) {
	if n, err := strconv.Atoi(t.Column); err == nil {
		if n < 1 || n > max(len(first), len(t.header)) {
			return nil
		}
		return []int{n - 1}
	}
	var asked, addresses, names, words, unfit []int
	for i, header := range t.header {
		cell, promise := cellAt(first, i), promiseOf(header)
		switch found := contentOf(cell); {
		case sameHeader(header, t.Column):
			asked = append(asked, i)
		case promise >= name && found == address, promise == address && found != word && (cell == "" || isHeader(header) && found != name && !strings.Contains(cell, " ")):
			addresses = append(addresses, i)
		case promise >= name && found >= word, promise == name && cell == "":
			names = append(names, i)
		case promise == word && isHeader(header) && found >= word:
			words = append(words, i)
		case promise >= name && isHeader(header): // the first row may be a bad one
			unfit = append(unfit, i)
		}
	}
	unpromised := columnsOf(first, address)
	switch {
	case t.Column != "":
		return asked
	case len(addresses) > 0:
		return addresses
	case len(names)+len(unpromised) > 0:
		return append(names, unpromised...)
	case len(columnsOf(first, name)) > 0:
		return columnsOf(first, name)
	case len(words) == 1 && len(columnsOf(first, word)) == 1:
		return words
	}
	return unfit
}

func cellAt(cells []string, i int) string {
	if i < 0 || i >= len(cells) {
		return ""
	}
	return cells[i]
}

// describe lists the columns by their headers, or else their first cells.
func (t *table) describe(first []string) string {
	const most = 20
	if t.header != nil {
		first = t.header
	}
	var columns []string
	for i, cell := range first[:min(len(first), most)] {
		columns = append(columns, fmt.Sprintf("%d %.40q", i+1, cell))
	}
	if len(first) > most {
		columns = append(columns, "and more")
	}
	return strings.Join(columns, ", ")
}

func (t *table) hosts(yield func(Line) bool) {
	for r, cells, ok := t.record(); ok; r, cells, ok = t.record() {
		var line Line
		switch cell := bare(cellAt(cells, t.column)); {
		case r.tooLong:
			line = r.fail(errLongLine)
		case t.header != nil && sameHeader(cell, cellAt(t.header, t.column)): // of a file joined to this one
			continue
		case cell == "":
			line = r.fail(errors.New("the row has no host in column " + strconv.Itoa(t.column+1)))
		default:
			line = r.host(cell, cellAt(cells, t.names))
		}
		if !yield(line) {
			return
		}
	}
}
