// Package saved reads traces back from the JSON that "whichhop trace" or "whichhop watch" wrote.
package saved

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/whichhop/whichhop/internal/input/textfile"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// Trace is one saved trace.
type Trace struct {
	trace.Result
	// JSON is the trace as it was saved, with any keys that Result lacks.
	JSON json.RawMessage
	// UnknownKey is the first such key, in quotes.
	UnknownKey string
	// Watch is set for the report of a watch. Result then has its routers, and only
	// JSON has its figures.
	Watch bool
	// Located takes the place of Result for the output of "whichhop locate".
	Located *locate.Result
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

const expected = `expected the output of "whichhop trace --format json" or "whichhop watch --format json"`

// Parse reads one trace.
func Parse(raw []byte) (Trace, error) {
	if !utf8.Valid(raw) {
		return Trace{}, errors.New("the text is neither UTF-8 nor UTF-16: save it as UTF-8")
	}
	t := Trace{JSON: raw}
	strict := json.NewDecoder(bytes.NewReader(raw))
	strict.DisallowUnknownFields()
	// A line of a watch's stream is a trace with one more key.
	err := strict.Decode(&struct {
		*trace.Result
		Round json.RawMessage
	}{Result: &t.Result})
	if _, wrong := errors.AsType[*time.ParseError](err); wrong {
		if mended := looseTime.ReplaceAllFunc(raw, strictTime); !bytes.Equal(mended, raw) {
			return Parse(mended)
		}
	}
	if err != nil {
		var other error
		if t.Watch, other = isWatch(raw); errors.Is(other, errLocated) {
			return parseLocated(raw)
		} else if other != nil {
			return Trace{}, other
		}
		if key, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
			t.Result, t.UnknownKey = trace.Result{}, key
			err = json.Unmarshal(raw, &t.Result)
		}
	}
	if t.Schema > schema {
		return Trace{}, laterSchema(t.Schema)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = typeError{wrong}
	}
	if err == nil {
		err = check(&t.Result, t.Watch)
	}
	if err == nil {
		err = checkTimes(raw)
	}
	return t, err
}

func laterSchema(n int) error {
	return fmt.Errorf("schema %d is from a later whichhop; this one reads schema %d", n, schema)
}

// looseTime is a time as databases and data frames write it again: with a space
// before the hour, or no colon in the offset.
var looseTime = regexp.MustCompile(`("(?:started|time)"\s*:\s*"\d{4}-\d\d-\d\d)[T ]([\d:.]+)(?:Z|([+-]\d\d):?(\d\d))"`)

func strictTime(loose []byte) []byte {
	if bytes.HasSuffix(loose, []byte(`Z"`)) {
		return looseTime.ReplaceAll(loose, []byte(`${1}T${2}Z"`))
	}
	return looseTime.ReplaceAll(loose, []byte(`${1}T${2}${3}:${4}"`))
}

// typeError speaks of JSON's keys, not of Go's types.
type typeError struct{ *json.UnmarshalTypeError }

func (e typeError) Error() string {
	return fmt.Sprintf("%q cannot be a JSON %s", strings.TrimPrefix(e.Field, "Result."), e.Value)
}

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
