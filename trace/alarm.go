package trace

import (
	"time"

	"github.com/whichhop/whichhop/internal/probing"
)

// alarm finds the earliest future time among those that it is asked about.
type alarm struct{ now, at time.Time }

func (a *alarm) passed(t time.Time) bool {
	if !t.After(a.now) {
		return true
	}
	if t.Before(a.at) {
		a.at = t
	}
	return false
}

// awaited reports whether a probe is, and then sets the alarm for its loss.
func (a *alarm) awaited(p *probing.Probe) bool {
	return p.Fate() == probing.Awaited && !a.passed(p.LostAt())
}
