package trace

import (
	"cmp"
	"math"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

const (
	// lastID stops one short, since a TCP answer adds one to the number and
	// would carry into the nonce.
	lastID probeID = math.MaxUint16 - 1
	// scoutsNeeded is how many scouts must get through before a path is measured anew.
	scoutsNeeded = 3
	maxKnown     = 1024
	// relearnEvery is the least time between two traces that place anonymous routers.
	relearnEvery = 30 * time.Second
)

// lane is a flow that a Monitor keeps open.
type lane struct {
	net     network
	id      probeID // the latest used
	pending map[probeID]*sample

	end      int  // the TTL of the final answer, or 0 if that is not known
	missed   bool // the latest round had no final answer
	scouted  int  // scouts answered since the last final answer
	seasoned bool // a round has finished

	// known is where each address last answered. It places anonymous replies.
	known map[netip.Addr]int
	// confused asks for a trace to renew known, which is allowed from mayRelearn.
	confused   bool
	mayRelearn time.Time
}

func newLane(n network) *lane {
	return &lane{net: n, pending: map[probeID]*sample{}, known: map[netip.Addr]int{}}
}

// reach is the last TTL to probe. Probes past the target would use up its ICMP
// allowance, and show as loss.
func (l *lane) reach(o Options) int { return cmp.Or(l.end, o.MaxTTL) }

func (l *lane) send(ttl int) (probeID, error) {
	l.id = l.id%lastID + 1
	return l.id, l.net.send(l.id, ttl)
}

func (l *lane) forget(p *sample) { delete(l.pending, p.id) }

func (l *lane) learn(a netip.Addr, ttl int) {
	// After any change of path, the other routers may have moved too.
	if l.known[a] != ttl && (l.seasoned && l.taken(ttl) || len(l.known) == maxKnown) {
		clear(l.known)
	}
	l.known[a] = ttl
}

func (l *lane) taken(ttl int) bool {
	for _, at := range l.known {
		if at == ttl {
			return true
		}
	}
	return false
}

// match returns the probe that a reply is for, or nil. An anonymous reply is for
// the latest probe of the hop where its sender is known, or else for the only
// probe in flight. Failing both, all those in flight are in doubt.
func (l *lane) match(r *reply) (found *sample) {
	if r.id != anonymous {
		return l.pending[r.id]
	}
	ttl, known := l.known[r.responder.Address]
	for _, p := range l.pending {
		if (p.ttl == ttl || !known && len(l.pending) == 1) && !p.sent.After(r.at) && (found == nil || p.sent.After(found.sent)) {
			found = p
		}
	}
	if !known && !r.discard && len(l.pending) > 1 {
		for _, p := range l.pending {
			p.doubtful = true
		}
		l.confused = l.confused || !r.at.Before(l.mayRelearn)
	}
	return found
}

// conclude notes whether a finished round found the end of the path.
func (l *lane) conclude(r *round) {
	final := r.probes[r.last-r.first].answer
	l.seasoned, l.missed = true, final == nil
	if !l.missed || r.scout == nil {
		l.scouted = 0
		return
	}
	if a := r.scout.answer; a != nil && (a.Arrived(r.Target.Address) || a.Reason() == icmpext.TimeExceeded) {
		l.scouted++
	}
	if l.scouted >= scoutsNeeded {
		l.end, l.scouted = 0, 0
	}
}
