package cli

import (
	"fmt"
	"io"
	"sync"

	"github.com/whichhop/whichhop/internal/view/progress"
	"github.com/whichhop/whichhop/internal/view/style"
)

// tally counts the targets that are done on a progress bar. Its methods may be
// called from several goroutines.
type tally struct {
	mu          sync.Mutex
	bar         *progress.Bar
	shown       bool
	sharesLine  bool // the results go to a terminal too
	done, total int64
}

// newTally calls total, which may give 0 for unknown, only if the bar will be shown.
func newTally(results, status io.Writer, total func() int) *tally {
	t := &tally{bar: progress.New(status), shown: style.IsTerminal(status), sharesLine: style.IsTerminal(results)}
	if t.shown {
		t.total = int64(total())
	}
	t.draw()
	return t
}

// result counts a target, whose result write prints.
func (t *tally) result(write func()) { t.count(t.sharesLine, write) }

// failure counts a target, about which write complains.
func (t *tally) failure(write func()) { t.count(true, write) }

func (t *tally) count(onTerminal bool, write func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if onTerminal {
		t.bar.Print(write)
	} else {
		write()
	}
	t.done++
	t.draw()
}

func (t *tally) draw() {
	switch {
	case !t.shown:
	case t.total == 0:
		t.bar.Set(0, 0, fmt.Sprint("targets done: ", t.done))
	default:
		t.bar.Set(t.done, t.total, fmt.Sprintf("%d of %d targets", t.done, t.total))
	}
}
