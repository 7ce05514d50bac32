package report

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// WithProgress returns a reader of f that draws a bar on status, and a function
// that erases it. There is a bar only for a large file, on a terminal that the
// results do not go to.
func WithProgress(f *os.File, results, status io.Writer) (io.Reader, func()) {
	const large = 32 << 20
	info, err := f.Stat()
	if err != nil || info.Size() < large || !isTerminal(status) || isTerminal(results) {
		return f, func() {}
	}
	return &progress{from: f, status: status, size: info.Size()}, func() { fmt.Fprint(status, "\r\x1b[K") }
}

type progress struct {
	from       io.Reader
	status     io.Writer
	done, size int64
}

func (p *progress) Read(b []byte) (int, error) {
	n, err := p.from.Read(b)
	before := p.done * 100 / p.size
	p.done += int64(n)
	if percent := min(p.done*100/p.size, 100); percent != before {
		fmt.Fprintf(p.status, "\r[%-50s] %3d%%", strings.Repeat("#", int(percent/2)), percent)
	}
	return n, err
}
