package trace

import (
	"slices"
	"time"
)

// flight tracks the probes that may still draw a reply, awaited or not. An
// error that quotes only the UDP header is anonymous, since that header is the
// same in every probe; it can be attributed only if one probe is in flight.
type flight struct {
	queries []*query
	// unattributed is how many of them are known to have been answered.
	unattributed int
}

func (f *flight) empty() bool { return len(f.queries) == 0 }

func (f *flight) add(q *query) { f.queries = append(f.queries, q) }

func (f *flight) remove(q *query) {
	f.queries = slices.DeleteFunc(f.queries, func(p *query) bool { return p == q })
	f.settle()
}

// attribute returns the query of an anonymous reply. If there are several
// candidates it marks them all as doubtful and returns nil.
func (f *flight) attribute() (only *query) {
	if len(f.queries) == 1 {
		only = f.queries[0]
	}
	for _, q := range f.queries {
		q.doubtful = true
	}
	f.unattributed++
	f.settle()
	return only
}

// settle empties the flight once there have been as many replies as probes.
func (f *flight) settle() {
	if f.unattributed < len(f.queries) {
		return
	}
	for _, q := range f.queries {
		if q.doubtful {
			q.awaited = false
		}
	}
	*f = flight{}
}

// expire forgets probes older than wait. Each may have been one of those
// answered, so it takes an unattributed reply with it.
func (f *flight) expire(wake *alarm, wait time.Duration) {
	for !f.empty() && wake.passed(f.queries[0].sent.Add(wait)) {
		f.queries = f.queries[1:]
		f.unattributed = max(f.unattributed-1, 0)
	}
}
