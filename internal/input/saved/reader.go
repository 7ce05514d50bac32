// Package saved reads traces back from the JSON that "whichhop trace" wrote.
package saved

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"unicode/utf8"

	"github.com/whichhop/whichhop/internal/input/textfile"
	"github.com/whichhop/whichhop/trace"
)

// maxTrace bounds one trace. A file may hold any number.
const maxTrace = 16 << 20

// Trace is one saved trace.
type Trace struct {
	trace.Result
	// JSON is the trace as it was saved, with any keys that Result lacks.
	JSON json.RawMessage
	// UnknownKey is the first such key, in quotes.
	UnknownKey string
}

// Read streams the traces of a file, whether they are one a line, indented, or
// in a list. It ends at the first error, which gives the line.
func Read(r io.Reader) iter.Seq2[Trace, error] {
	return func(yield func(Trace, error) bool) {
		s := &splitter{in: bufio.NewReaderSize(textfile.NewReader(r), 64<<10), line: 1}
		for found := false; ; found = true {
			raw, line, err := s.next()
			var t Trace
			switch {
			case errors.Is(err, io.EOF) && found:
				return
			case errors.Is(err, io.EOF):
				err = errors.New("it holds no trace: " + expected)
			case err == nil:
				if t, err = Parse(raw); err != nil {
					err = fmt.Errorf("line %d: %w", line+linesBefore(raw, err), err)
				}
			}
			if !yield(t, err) || err != nil {
				return
			}
		}
	}
}

const expected = `expected the output of "whichhop trace --format json"`

// Parse reads one trace.
func Parse(raw []byte) (Trace, error) {
	if !utf8.Valid(raw) {
		return Trace{}, errors.New("the text is neither UTF-8 nor UTF-16: save it as UTF-8")
	}
	t := Trace{JSON: raw}
	strict := json.NewDecoder(bytes.NewReader(raw))
	strict.DisallowUnknownFields()
	err := strict.Decode(&t.Result)
	if err != nil {
		if key, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
			t.Result, t.UnknownKey = trace.Result{}, key
			err = json.Unmarshal(raw, &t.Result)
		}
	}
	if t.Schema > schema {
		return Trace{}, fmt.Errorf("schema %d is from a later whichhop; this one reads schema %d", t.Schema, schema)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = typeError{wrong}
	}
	if err == nil {
		err = check(&t.Result)
	}
	if err == nil {
		err = checkTimes(raw)
	}
	return t, err
}

// typeError speaks of JSON's keys, not of Go's types.
type typeError struct{ *json.UnmarshalTypeError }

func (e typeError) Error() string { return fmt.Sprintf("%q cannot be a JSON %s", e.Field, e.Value) }

// linesBefore says how far into a value an error is, if it has a place.
func linesBefore(raw []byte, err error) int {
	var offset int64
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = e.Offset - 1
	} else if e, ok := errors.AsType[typeError](err); ok {
		offset = e.Offset
	}
	return bytes.Count(raw[:min(max(int(offset), 0), len(raw))], []byte{'\n'})
}

// splitter cuts a stream into JSON objects. Unlike a json.Decoder it knows the
// line, and stops at a limit.
type splitter struct {
	in     *bufio.Reader
	line   int
	inList bool
}

// next returns an object, and the line that it starts on.
func (s *splitter) next() (raw []byte, line int, err error) {
	if err := s.skipToObject(); err != nil {
		return nil, 0, err
	}
	raw, line = []byte{'{'}, s.line
	var quoted, escaped bool
	for depth := 1; depth > 0; {
		c, err := s.read()
		switch {
		case errors.Is(err, io.EOF), quoted && c == '\n':
			return nil, 0, fmt.Errorf("line %d: the trace that starts here is cut short", line)
		case err != nil:
			return nil, 0, err
		case len(raw) == maxTrace:
			return nil, 0, fmt.Errorf("line %d: one trace is over the limit of %d MiB", line, maxTrace>>20)
		case escaped:
			escaped = false
		case c == '"':
			quoted = !quoted
		case quoted:
			escaped = c == '\\'
		case c == '{':
			depth++
		case c == '}':
			depth--
		}
		raw = append(raw, c)
	}
	return raw, line, nil
}

func (s *splitter) skipToObject() error {
	for {
		c, err := s.read()
		switch {
		case errors.Is(err, io.EOF) && s.inList:
			return fmt.Errorf("line %d: the list of traces is cut short", s.line)
		case err != nil, c == '{':
			return err
		case c == '[' && !s.inList, c == ']' && s.inList:
			s.inList = !s.inList
		case c == ',' && s.inList, strings.IndexByte(" \t\r\n", c) >= 0:
		case c == 0xEF && s.skip("\xBB\xBF"): // files joined by cat each bring their mark
		default:
			return fmt.Errorf("line %d: %s", s.line, expected)
		}
	}
}

func (s *splitter) skip(text string) bool {
	if next, _ := s.in.Peek(len(text)); string(next) != text { // a short read does not match
		return false
	}
	_, err := s.in.Discard(len(text))
	return err == nil
}

func (s *splitter) read() (byte, error) {
	c, err := s.in.ReadByte()
	if c == '\n' {
		s.line++
	}
	return c, err
}
