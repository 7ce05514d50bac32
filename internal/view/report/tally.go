package report

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"time"
)

// Tally shows on a terminal how many targets are done. Its methods may be
// called from several goroutines.
type Tally struct {
	mu          sync.Mutex
	status      io.Writer // nil if it is not a terminal
	sharesLine  bool      // the results go to a terminal too
	done, total int
	drawn       time.Time // zero while there is no bar on the screen
}

// NewTally returns a tally that draws on status. It calls total, which may give
// 0 for unknown, only if it will draw.
func NewTally(results, status io.Writer, total func() int) *Tally {
	if !isTerminal(status) {
		return &Tally{}
	}
	t := &Tally{status: status, sharesLine: isTerminal(results), total: total()}
	t.draw()
	return t
}

// Result counts a target, whose result write prints.
func (t *Tally) Result(write func()) { t.count(t.sharesLine, write) }

// Failure counts a target, about which write complains.
func (t *Tally) Failure(write func()) { t.count(true, write) }

func (t *Tally) count(onTerminal bool, write func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if onTerminal {
		t.erase()
	}
	write()
	if t.done++; t.status != nil && time.Since(t.drawn) > 100*time.Millisecond {
		t.draw()
	}
}

// Close erases the bar for good.
func (t *Tally) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.erase()
	t.status = nil
}

func (t *Tally) erase() {
	if !t.drawn.IsZero() {
		fmt.Fprint(t.status, "\r\x1b[K")
		t.drawn = time.Time{}
	}
}

func (t *Tally) draw() {
	t.drawn = time.Now()
	if t.total == 0 {
		fmt.Fprintf(t.status, "\r%s done", count(t.done, "target", "targets"))
		return
	}
	percent := min(t.done*100/t.total, 100)
	fmt.Fprintf(t.status, "\r[%-40s] %3d%%  %d of %d targets", strings.Repeat("#", percent*2/5), percent, t.done, t.total)
}
