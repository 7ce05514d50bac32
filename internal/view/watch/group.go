package watch

import (
	"context"
	"errors"
	"sync"
	"time"
)

// MaxHosts is how many hosts one command watches.
const MaxHosts = 64

// Group is the watches of several hosts, which run side by side.
type Group []*Session

// Run runs each session until its flows have had their rounds, or with 0 until ctx
// ends. One that fails does not stop the rest: see [Session.Err].
func (g Group) Run(ctx context.Context, rounds int) {
	var running sync.WaitGroup
	for i, s := range g {
		running.Go(func() {
			// The nearest routers answer for every host, and limit bursts, so rounds take turns.
			select {
			case <-time.After(s.interval * time.Duration(i) / time.Duration(len(g))):
			case <-ctx.Done():
				return
			}
			if err := s.run(ctx, rounds); !errors.Is(err, context.Canceled) {
				s.update(func() { s.failure = err })
			}
		})
	}
	running.Wait()
}

// Err says why the session could not probe, or is nil.
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}
