package daemon

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/whichhop/whichhop/internal/router/responder"
)

// outcome is what became of a packet: a reply, or the reason for none of ours.
type outcome struct {
	kind responder.Kind
	word string
}

const (
	extendedReply, plainReply = "extended", "plain"
	failed, limited           = "failed", "limited"
)

func (o outcome) isReply() bool { return o.word == extendedReply || o.word == plainReply }

func outcomeOf(r responder.Refusal) outcome {
	kind, word, _ := strings.Cut(string(r), "_")
	return outcome{responder.Kind(kind), word}
}

// counters is written by the loop, and read by the fitter and the metrics server too.
type counters struct {
	mu       sync.Mutex
	outcomes map[outcome]uint64
	// overLimit asks the kernel, which does that counting.
	overLimit func() (map[responder.Kind]uint64, error)

	// dropped counts the errors of ours that something has refused to send, since the last reload.
	dropped, overruns             atomic.Uint64
	reloadFailed, paused, blocked atomic.Bool
}

// newCounters starts each at zero, so that a first event shows as a rise.
func newCounters(overLimit func() (map[responder.Kind]uint64, error)) *counters {
	c := &counters{overLimit: overLimit, outcomes: map[outcome]uint64{{responder.Expired, plainReply}: 0, {responder.Error, plainReply}: 0}}
	for _, word := range []string{plainReply, extendedReply, failed} {
		c.outcomes[outcome{responder.Decapsulated, word}] = 0
	}
	for _, r := range responder.Refusals() {
		o := outcomeOf(r)
		c.outcomes[o], c.outcomes[outcome{o.kind, extendedReply}], c.outcomes[outcome{o.kind, failed}] = 0, 0, 0
	}
	return c
}

func (c *counters) count(kind responder.Kind, extended bool, err error) {
	o := outcome{kind, plainReply}
	if refusal, ok := errors.AsType[responder.Refusal](err); ok {
		o = outcomeOf(refusal)
	} else if err != nil {
		o.word = failed
	} else if extended {
		o.word = extendedReply
	}
	c.mu.Lock()
	c.outcomes[o]++
	c.mu.Unlock()
}

func (c *counters) snapshot() map[outcome]uint64 {
	c.mu.Lock()
	all := maps.Clone(c.outcomes)
	c.mu.Unlock()
	counts, _ := c.overLimit() // what cannot be read is left out
	for kind, n := range counts {
		all[outcome{kind, limited}] = n
	}
	return all
}

// attributes returns the counters that are not zero, for the log.
func (c *counters) attributes() (attrs []slog.Attr) {
	named := map[string]uint64{"overruns": c.overruns.Load()}
	for o, n := range c.snapshot() {
		if o.word != limited {
			named[string(o.kind)+"_received"] += n
		}
		if o.isReply() {
			o.word = "answered"
		}
		named[string(o.kind)+"_"+o.word] += n
	}
	for _, name := range slices.Sorted(maps.Keys(named)) {
		if named[name] != 0 {
			attrs = append(attrs, slog.Uint64(name, named[name]))
		}
	}
	return attrs
}
