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
}

func flatten(source []byte) ([]entry, error) {
	if err := toml.Unmarshal(source, &struct{}{}); err != nil {
		line := 1
		if at, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ = at.Position()
		}
		content := bytes.Split(append(source, '\n'), []byte("\n"))[line-1]
		return nil, fmt.Errorf("%d: expected valid TOML in %.60q: %w", line, bytes.TrimSpace(content), err)
	}
	var f flattener
	f.Reset(source)
	section := ""
	for f.NextExpression() {
		n := f.Expression()
		if n.Kind == unstable.KeyValue {
			f.add(f.at(section, n), n.Value())
			continue
		}
		e := f.at("", n)
		if e.shape = table; n.Kind == unstable.ArrayTable {
			e.shape = tableInList
		}
		section, f.entries = e.key, append(f.entries, e)
	}
	return f.entries, f.Error()
}

func (f *flattener) at(section string, n *unstable.Node) entry {
	e := entry{key: section}
	for parts := n.Key(); parts.Next(); {
		e.line = f.Shape(parts.Node().Raw).Start.Line
		e.key = strings.TrimPrefix(e.key+"."+string(parts.Node().Data), ".")
	}
	return e
}

func (f *flattener) add(e entry, value *unstable.Node) {
	switch value.Kind {
	case unstable.InlineTable:
		e.shape = max(e.shape, table)
		f.entries = append(f.entries, e)
		for keys := value.Children(); keys.Next(); {
			f.add(f.at(e.key, keys.Node()), keys.Node().Value())
		}
		return
	case unstable.Array:
		e.shape = list
		for items := value.Children(); items.Next(); {
			switch item := items.Node(); item.Kind {
			case unstable.InlineTable:
				e.shape = tableInList
				f.add(e, item)
			case unstable.String:
				e.words = append(e.words, strings.TrimSpace(string(item.Data)))
			default:
				f.entries = append(f.entries, entry{line: e.line, key: e.key, shape: other})
				return
			}
		}
		if e.shape == tableInList && e.words == nil {
			return
		}
	case unstable.String:
		e.shape, e.value = text, strings.TrimSpace(string(value.Data))
	case unstable.Bool:
		e.shape, e.value = boolean, string(value.Data)
	case unstable.Integer:
		e.shape, e.value = integer, string(value.Data)
	}
	f.entries = append(f.entries, e)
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
func wordSet[T Reveal | Fields | Objects](into *T, e entry, known []string) error {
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
