package daemon

import (
	"log/slog"
	"time"
)

const warningInterval = 5 * time.Second

// warnings logs each message once in an interval, so that a flood of one hides
// no other and cannot fill the log.
type warnings struct {
	logger *slog.Logger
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
	last := w.recent[message]
	if time.Since(last.logged) < warningInterval {
		w.recent[message] = warning{last.logged, last.suppressed + 1}
		return
	}
	w.logger.Warn(message, "error", err, "suppressed", last.suppressed)
	w.recent[message] = warning{logged: time.Now()}
}
