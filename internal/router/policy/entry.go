package policy

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

type shape uint8

const (
	other shape = iota
	table
	tableInList
	text
	integer
	boolean
	list // of strings
)

// entry is a table header or a key of a TOML file. Decoding into a struct
// would lose the lines that errors must give.
type entry struct {
	line  int
	key   string // dotted, from the top of the file
	shape shape
	value string
	words []string
}

type flattener struct {
	unstable.Parser
	entries []entry
	// refusal is the first reason to read no further.
	refusal error
}

// flatten checks the limits first, since the decoder takes minutes over a file of very many keys.
func flatten(source []byte) ([]entry, error) {
	var f flattener
	f.Reset(source)
	section := ""
	for f.refusal == nil && f.NextExpression() {
		n := f.Expression()
		if n.Kind == unstable.KeyValue {
			f.add(f.at(section, n), n.Value(), 0)
			continue
		}
		e := f.at("", n)
		if e.shape = table; n.Kind == unstable.ArrayTable {
			e.shape = tableInList
		}
		section = e.key
		f.keep(e)
	}
	if f.refusal != nil {
		return nil, f.refusal
	}
	if err := toml.Unmarshal(source, &struct{}{}); err != nil {
		line := 1
		if at, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ = at.Position()
		}
		content := bytes.Split(append(source, '\n'), []byte("\n"))[line-1]
		return nil, fmt.Errorf("%d: expected valid TOML in %.60q: %w", line, bytes.TrimSpace(content), err)
	}
	return f.entries, f.Error()
}

// within reports whether the file has kept to every limit so far.
func (f *flattener) within(e entry, count, limit int, what string) bool {
	if f.refusal == nil && count > limit {
		f.refusal = fmt.Errorf("%d: %.80q: over the limit of %d %s", e.line, e.key, limit, what)
	}
	return f.refusal == nil
}

func (f *flattener) keep(e entry) {
	if f.within(e, len(f.entries)+1, maxKeys, "keys and tables in a file") {
		f.entries = append(f.entries, e)
	}
}

func (f *flattener) at(section string, n *unstable.Node) entry {
	e := entry{key: section}
	for parts, depth := n.Key(), 1; parts.Next() && f.within(e, depth, maxDepth, "parts in a key"); depth++ {
		if depth == 1 {
			e.line = f.Shape(parts.Node().Raw).Start.Line
		}
		e.key = strings.TrimPrefix(e.key+"."+f.text(e, parts.Node()), ".")
	}
	return e
}

func (f *flattener) text(e entry, n *unstable.Node) string {
	f.within(e, len(n.Data), maxText, "bytes in a key or a value")
	return string(n.Data)
}

func (f *flattener) add(e entry, value *unstable.Node, depth int) {
	if !f.within(e, depth, maxDepth, "tables and lists inside each other") {
		return
	}
	switch value.Kind {
	case unstable.InlineTable:
		e.shape = max(e.shape, table)
		f.keep(e)
		for keys := value.Children(); f.refusal == nil && keys.Next(); {
			f.add(f.at(e.key, keys.Node()), keys.Node().Value(), depth+1)
		}
		return
	case unstable.Array:
		e.shape = list
		for items := value.Children(); items.Next() && f.within(e, len(e.words)+1, maxWords, "items in a list"); {
			switch item := items.Node(); item.Kind {
			case unstable.InlineTable:
				e.shape = tableInList
				f.add(e, item, depth+1)
			case unstable.String:
				e.words = append(e.words, strings.TrimSpace(f.text(e, item)))
			default: // no key takes such a list, and the decoder must not meet what it holds
				f.refusal = fmt.Errorf("%d: %.80q: expected a list of words in quotes", e.line, e.key)
			}
		}
		if e.shape == tableInList && e.words == nil {
			return
		}
	case unstable.String:
		e.shape, e.value = text, strings.TrimSpace(f.text(e, value))
	case unstable.Bool:
		e.shape, e.value = boolean, string(value.Data)
	case unstable.Integer:
		e.shape, e.value = integer, f.text(e, value)
	}
	f.keep(e)
}

func number[T uint8 | uint16 | uint32](into *T, e entry, most T) error {
	n, err := strconv.ParseInt(e.value, 0, 64)
	if e.shape != integer || err != nil || n < 1 || n > int64(most) {
		return fmt.Errorf("expected a whole number from 1 to %d", most)
	}
	*into = T(n)
	return nil
}

// wordSet sets a bit for each word of the entry, by its place in known.
func wordSet[T Reveal | Fields | Objects | Outer](into *T, e entry, known []string) error {
	if e.shape != list {
		return fmt.Errorf("expected a list of any of %q", known)
	}
	*into = 0
	for _, word := range e.words {
		i := slices.Index(known, strings.ToLower(word))
		if i < 0 {
			return fmt.Errorf("expected any of %q, not %q", known, word)
		}
		*into |= 1 << i
	}
	return nil
}
