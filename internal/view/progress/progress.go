// Package progress shows on a terminal how far a long job has come.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/whichhop/whichhop/internal/view/style"
)

const (
	width     = 40
	pace      = 100 * time.Millisecond
	eraseLine = "\r\x1b[K"
)

// Bar is one line that is drawn again and again. Its methods may be called from
// several goroutines.
type Bar struct {
	mu     sync.Mutex
	status io.Writer // nil if nothing is drawn
	drawn  time.Time // zero while there is no bar on the screen
}

// New returns a bar that draws on status if that is a terminal, and else does nothing.
func New(status io.Writer) *Bar {
	if !style.IsTerminal(status) {
		return &Bar{}
	}
	return &Bar{status: status}
}

// Set draws the bar with a label of up to 30 characters after it, at most ten
// times a second. With a total of 0, for unknown, it draws the label alone.
func (b *Bar) Set(done, total int64, label string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.status == nil || time.Since(b.drawn) < pace {
		return
	}
	if total > 0 {
		percent := int(min(max(done, 0)*100/total, 100))
		label = strings.TrimSpace(fmt.Sprintf("[%-*s] %3d%%  %s", width, strings.Repeat("#", percent*width/100), percent, label))
	}
	fmt.Fprint(b.status, eraseLine+label)
	b.drawn = time.Now()
}

// Print calls write with the bar out of the way. The next Set brings it back.
func (b *Bar) Print(write func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.drawn.IsZero() {
		fmt.Fprint(b.status, eraseLine)
		b.drawn = time.Time{}
	}
	write()
}

// Close erases the bar for good.
func (b *Bar) Close() { b.Print(func() { b.status = nil }) }

// Reader returns a reader of f that draws a bar on status, and a function that
// erases it. There is a bar only for a large file, on a terminal that the results
// do not go to.
func Reader(f *os.File, results, status io.Writer) (io.Reader, func()) {
	const large = 32 << 20
	info, err := f.Stat()
	if err != nil || info.Size() < large || style.IsTerminal(results) {
		return f, func() {}
	}
	bar := New(status)
	return &reader{from: f, bar: bar, size: info.Size()}, bar.Close
}

type reader struct {
	from       io.Reader
	bar        *Bar
	done, size int64
}

func (r *reader) Read(b []byte) (int, error) {
	n, err := r.from.Read(b)
	r.done += int64(n)
	r.bar.Set(r.done, r.size, "")
	return n, err
}
