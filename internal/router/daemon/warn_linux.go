package daemon

import (
	"log/slog"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

const warningInterval = 5 * time.Second

// warnings logs each message once in an interval, so that a flood of one hides
// no other and cannot fill the log.
type warnings struct {
	logger *slog.Logger
	mu     sync.Mutex
	recent map[string]warning
}

type warning struct {
	logged     time.Time
	suppressed int
}

// warn does nothing without an error.
func (w *warnings) warn(message string, err error) {
	if err == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.recent == nil {
		w.recent = map[string]warning{}
	}
	last := w.recent[message]
	if time.Since(last.logged) < warningInterval {
		w.recent[message] = warning{last.logged, last.suppressed + 1}
		return
	}
	w.logger.Warn(message, "error", err, "suppressed", last.suppressed)
	w.recent[message] = warning{logged: time.Now()}
}

// notify does nothing unless systemd is listening.
func (w *warnings) notify(state string) {
	_, err := systemd.SdNotify(false, state)
	w.warn("cannot reach systemd", err)
}
