package saved

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
)

// The limits of one result. A file may hold any number of results.
const (
	maxBytes  = 16 << 20
	maxDepth  = 32
	maxValues = 2_000_000
	// An item of a list may be "{}" here and a kilobyte once it is decoded. The
	// largest are hops, responders, nodes and links, whose lists are near the top.
	shallow         = 4
	maxShallowItems = 20_000
	maxDeepItems    = 400_000
)

// shape measures a result as it is read, so that an absurd one is never decoded.
type shape struct {
	open                            []byte // the brackets that are not closed yet
	values, shallowItems, deepItems int
}

// add takes a character that is outside quotes.
func (s *shape) add(c byte) error {
	switch c {
	case '}', ']':
		s.open = s.open[:len(s.open)-1]
		return nil
	case '{', '[':
		s.open = append(s.open, c)
	case ',':
	default:
		return nil
	}
	s.values++
	if depth := len(s.open); s.open[depth-1] == '[' && depth <= shallow {
		s.shallowItems++
	} else if s.open[depth-1] == '[' {
		s.deepItems++
	}
	switch {
	case len(s.open) > maxDepth:
		return fmt.Errorf("%d levels of nesting", maxDepth)
	case s.shallowItems > maxShallowItems:
		return fmt.Errorf("%d hops, responders, nodes, links and findings", maxShallowItems)
	case s.deepItems > maxDeepItems:
		return fmt.Errorf("%d round trips, listed paths and labels", maxDeepItems)
	case s.values > maxValues:
		return fmt.Errorf("%d values", maxValues)
	}
	return nil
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
	for measured := (shape{open: []byte{'{'}}); len(measured.open) > 0; {
		c, err := s.read()
		switch {
		case errors.Is(err, io.EOF), quoted && c == '\n':
			return nil, 0, fmt.Errorf("line %d: the trace that starts here is cut short", line)
		case err != nil:
			return nil, 0, err
		case len(raw) == maxBytes:
			return nil, 0, fmt.Errorf("line %d: one trace is over the limit of %d MiB", line, maxBytes>>20)
		case escaped:
			escaped = false
		case c == '"':
			quoted = !quoted
		case quoted:
			escaped = c == '\\'
		default:
			if err := measured.add(c); err != nil {
				return nil, 0, fmt.Errorf("line %d: one trace is over the limit of %w", line, err)
			}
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
