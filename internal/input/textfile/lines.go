package textfile

import (
	"bufio"
	"errors"
	"io"
	"iter"

	"golang.org/x/text/transform"
)

// ErrLongLine stands for a line that [Lines] left out.
var ErrLongLine = errors.New("the line is too long")

// Lines yields each line of a stream as soon as it has come, decoded as [Read]
// does and without its end. A line of over limit bytes gives [ErrLongLine] at
// once, and the lines after it follow. Any other error is the last.
func Lines(r io.Reader, limit int) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		text := bufio.NewReader(NewReader(r))
		var line []byte
		// The LF of a CRLF is not waited for, since a line may end in CR alone.
		for previous, more := byte(0), true; more; {
			c, err := text.ReadByte()
			switch {
			case errors.Is(err, io.EOF):
				if len(line) > 0 && len(line) <= limit {
					yield(string(line), nil)
				}
				return
			case err != nil:
				yield("", err)
				return
			case c == '\n' && previous == '\r':
			case c == '\n' || c == '\r':
				more = len(line) > limit || yield(string(line), nil)
				line = line[:0]
			case len(line) <= limit:
				line = append(line, c)
				more = len(line) <= limit || yield("", ErrLongLine)
			}
			previous = c
		}
	}
}

// NewReader streams text as UTF-8 without a byte-order mark. Line ends stay as they are.
func NewReader(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(2) // the next read meets the error again
	return transform.NewReader(buffered, decoderFor(head))
}
