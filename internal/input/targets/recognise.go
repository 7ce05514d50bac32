package targets

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// maxTitle is how many rows may come before a table's header.
const maxTitle = 20

// recognise reads as few rows as tell what kind of list this is, so that a host
// from a pipe is not held up, and returns the reader of that kind.
func (l *list) recognise() (iter.Seq[Line], error) {
	var held []row // a title, a header, or the first hosts of a plain list
	for len(held) < maxTitle {
		r, ok := l.next()
		if !ok {
			break
		}
		text := bare(r.text)
		if err := refuseOtherKinds(text); err != nil {
			return nil, err
		}
		if strings.HasPrefix(strings.ToLower(text), "sep=") { // Excel's
			continue
		}
		l.unread(r)
		if isInventory(text) {
			l.unread(slices.DeleteFunc(held, row.isRemark)...)
			return l.plain, l.checkOneColumn()
		}
		if t := l.tableAt(r); t != nil {
			if found, err := t.open(); found || err != nil {
				l.skip(held)
				return t.hosts, err
			}
		} else if !r.isRemark() && !l.isHeader(r) && !mightBeTitle(r.text, text) {
			break
		}
		r, _ = l.next()
		held = append(held, r)
	}
	header := slices.IndexFunc(held, func(r row) bool {
		return l.isHeader(r) && !mightBeHost(bare(r.text)) && !strings.Contains(bare(r.text), " ")
	})
	if header < 0 {
		header = slices.IndexFunc(held, l.isHeader)
	}
	l.skip(held[:header+1])
	l.unread(held[header+1:]...)
	if header >= 0 && sameHeader(bare(held[header].text), l.Column) {
		return l.plain, nil
	}
	return l.plain, l.checkOneColumn()
}

// tableAt returns a table that might begin at a row, or nil if the row is one field.
func (l *list) tableAt(r row) *table {
	t := &table{list: l, separator: separatorOf(r.text, l.Column != "")}
	cells, _ := split(r.text, t.separator)
	cells = slices.DeleteFunc(cells, func(cell string) bool { return cell == "" })
	if len(cells) < 2 || r.isRemark() && t.separator != ';' {
		return nil
	}
	// In a hosts file, tabs may part the fields of one line and spaces those of the next.
	if l.Column == "" && t.separator == '\t' && isAddress(cells[0]) && !slices.ContainsFunc(cells[1:], isAddress) {
		return nil
	}
	return t
}

// isRemark is true of an inventory's comment, and of a row whose first cell is empty.
func (r row) isRemark() bool { return strings.HasPrefix(r.text, ";") }

func (l *list) isHeader(r row) bool {
	return isHeader(bare(r.text)) || sameHeader(bare(r.text), l.Column) && !isNumber(l.Column)
}

// skip leaves out a title and a header, and tells of any that could be a host.
func (l *list) skip(rows []row) {
	for _, r := range rows {
		text := bare(r.text)
		surely := strings.ContainsAny(strings.TrimSpace(r.text), " ,;\t") || sameHeader(text, l.Column) || isHeader(text) && !mightBeHost(text)
		if !surely && l.OnDoubt != nil {
			l.OnDoubt(r.number, fmt.Sprintf("%.80q is taken for a title or a header: if it is a host, move it down the list", text))
		}
	}
}

func refuseOtherKinds(text string) error {
	switch {
	case strings.HasPrefix(text, "PK\x03\x04"), strings.HasPrefix(text, "\xd0\xcf\x11\xe0"):
		return errors.New("this is a workbook or an archive, and not text: save the sheet as CSV")
	case text == "---", text == "all:", text == "[", strings.HasPrefix(text, "{"), strings.HasPrefix(text, "[{"):
		return errors.New("this is YAML or JSON: give one host a line, CSV, a hosts file or an inventory in INI form")
	}
	return nil
}

// mightBeTitle is true of what is no host, and of a word with a capital or with
// empty columns after it.
func mightBeTitle(line, text string) bool {
	if fields := strings.Fields(text); len(fields) > 1 {
		return !slices.ContainsFunc(fields, isAddress)
	}
	c := contentOf(text)
	return c == unknown || c == word && (strings.ToLower(text) != text || strings.ContainsAny(line, ",;"))
}

func (l *list) checkOneColumn() error {
	if n, _ := strconv.Atoi(l.Column); l.Column != "" && n != 1 {
		return fmt.Errorf("--column %.80q: the list has no such column", l.Column)
	}
	return nil
}

func sameHeader(a, b string) bool {
	return b != "" && strings.EqualFold(strings.TrimSpace(a), strings.TrimSpace(b))
}
