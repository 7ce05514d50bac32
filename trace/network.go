package trace

import (
	"context"
	"time"
)

// probeID numbers the probes of one trace from 1.
type probeID uint16

// anonymous marks a reply to this flow that does not say which probe it is for.
const anonymous probeID = 0

// reply is an answer to a probe of this trace.
type reply struct {
	id        probeID
	at        time.Time
	responder Responder
	discard   bool
}

// network carries the probes of one flow, and is the clock that times them.
type network interface {
	now() time.Time
	send(id probeID, ttl int) error
	// receive returns the next reply, or nil if there is none by the deadline.
	receive(ctx context.Context, deadline time.Time) (*reply, error)
	close()
}

// resizable is a network whose probes can shrink. Sizes include the IP header.
type resizable interface {
	size() int
	// shrink reports false if no probe can be that small.
	shrink(to int) bool
}
