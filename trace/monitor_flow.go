package trace

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
)

const (
	// growthProofs is how many probes with the highest TTL must get through, after a
	// last hop that did not, before a path is measured anew.
	growthProofs = 3
	// relearnEvery is the least time between two walks that place anonymous routers.
	relearnEvery = 30 * time.Second
	// A flow is unsteady at a hop that changed this often in its last 16 replies, and
	// until it has not changed in 32.
	unsteadyChanges = 4
)

// watchedFlow is a flow that a Monitor keeps open.
type watchedFlow struct {
	*probing.Flow
	index  int
	rounds int // started
	// scout marks a new flow, which is kept only if it shows something new.
	scout bool

	// path holds the latest reply by TTL, and changes a bit for each reply there, set if it differed.
	path    []*probing.Reply
	changes []uint32
	// places names the routers of the path.
	places   []place
	unsteady int

	end      int  // the TTL of the final answer, or 0 if that is not known
	guess    int  // where other flows found the target, while this one's distance is not sure
	missed   int  // rounds in a row without a final answer
	grown    int  // proofs since the last final answer
	seasoned bool // a round has finished
	// turn and arrived are the watcher's turns when it last had a round, and an arrival.
	turn, arrived int
	// dead is the finding of a flow that vanishes while others arrive.
	dead *Finding

	// confused asks for a walk that places anonymous replies, which is allowed from mayRelearn.
	confused   bool
	mayRelearn time.Time
}

func newWatchedFlow(f *probing.Flow, o Options) *watchedFlow {
	return &watchedFlow{Flow: f, path: make([]*probing.Reply, o.MaxTTL+2), changes: make([]uint32, o.MaxTTL+1)}
}

// reach is the last TTL to probe. Probes past the target would use up its ICMP
// allowance, and show as loss.
func (f *watchedFlow) reach(o Options) int { return cmp.Or(f.end, o.MaxTTL) }

// note enters a reply in the path, and reports whether the network's paths may have changed.
func (f *watchedFlow) note(p *probing.Probe, target netip.Addr) (changed bool) {
	was, now := f.path[p.TTL], p.Reply
	if p.TTL == f.guess {
		was = nil
	}
	diverges := was != nil && evidence.Diverge(was, now)
	if f.changes[p.TTL] <<= 1; diverges {
		f.changes[p.TTL] |= 1
		if bits.OnesCount16(uint16(f.changes[p.TTL])) >= unsteadyChanges {
			f.unsteady = min(cmp.Or(f.unsteady, p.TTL), p.TTL)
		}
	}
	if was == nil || diverges || now.HasExtensions() || !was.HasExtensions() {
		f.path[p.TTL] = now
	}
	for ttl, reply := range f.path { // a path has one end
		if reply != nil && f.unsteady == 0 && (ttl > p.TTL && now.Arrived(target) || ttl < p.TTL && !reply.Expired()) {
			f.path[ttl] = nil
		}
	}
	if was == nil || diverges {
		f.places = nil
	}
	if was == nil {
		return false
	}
	before, after := was.Extensions.Multipath.Total, now.Extensions.Multipath.Total
	return diverges || before != after && before != 0 && after != 0
}

// unsteadyAt returns the least TTL at which the flow keeps changing its way, or 0.
func (f *watchedFlow) unsteadyAt() int {
	if f.changes[f.unsteady] == 0 {
		f.unsteady = 0
	}
	return f.unsteady
}

// conclude notes whether a finished round found the end of the path.
func (f *watchedFlow) conclude(r *round, now time.Time) {
	if f.guess != 0 && r.final().Reply == nil && r.lastHeard() < f.guess {
		r.last, f.end = f.guess, f.guess
	}
	f.seasoned, f.guess = true, 0
	f.missed++
	if !now.Before(f.mayRelearn) && slices.ContainsFunc(r.probes, func(p *probing.Probe) bool { return p.Doubtful && p.Reply == nil }) {
		f.confused = !f.scout
	}
	if r.final().Reply != nil {
		f.missed, f.grown = 0, 0
	} else if len(r.extras) > 0 && r.extras[0].Reply != nil && !r.final().Doubtful {
		f.grown++
	}
	if f.grown >= growthProofs {
		f.path[f.end] = nil
		f.end, f.grown = 0, 0
	}
}

// relearn walks each confused flow one probe at a time, which shows where the
// senders of anonymous replies are.
func (w *watcher) relearn() {
	const maxSilent = 5
	for _, f := range w.flows {
		if !f.confused {
			continue
		}
		for ttl, silent := w.o.FirstTTL, 0; ttl <= f.reach(w.o) && silent < maxSilent; ttl++ {
			w.task.AwaitClear(f.Flow)
			p := w.task.Send(f.Flow, w.o.request(ttl))
			if w.task.Await((*probing.Probe).LostAt, p); p.Reply == nil {
				silent++
			} else if silent = 0; !p.Reply.Expired() {
				f.end = ttl
			}
		}
		f.confused, f.mayRelearn = false, w.task.Now().Add(relearnEvery)
	}
}
