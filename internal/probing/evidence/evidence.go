// Package evidence remembers which flow went where: what each met at each TTL,
// and which of those replies are one router's. Late replies are entered too.
package evidence

import (
	"cmp"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// Store holds the paths to one target.
type Store struct {
	Paths []*Path
	// Probes holds every probe that [Store.Send] sent, in order.
	Probes []*probing.Probe

	routers [][]*Router // by TTL
}

// Router is the sender of Time Exceeded replies at one distance.
type Router struct {
	identity.Router
	TTL int
	// List is as much of its list of paths as it has sent.
	List icmpext.Multipath
	// Paths are those seen or assumed to pass it.
	Paths []*Path
}

// Path is what one flow has met.
type Path struct {
	Flow *probing.Flow
	// End is the probe of least TTL whose reply was not Time Exceeded, or nil.
	End *probing.Probe
	// Unsteady is the least TTL at which the flow met different routers or
	// interfaces, or 0.
	Unsteady int

	steps []Step // by TTL
}

// Step is what a flow met at one TTL.
type Step struct {
	// First and Last are nil if no probe was sent.
	First, Last *probing.Probe
	// Reply is the latest, unless an earlier one had objects and it has none.
	Reply *probing.Reply
	// Router is nil after silence, a final reply, or a reply that several routers
	// could have sent. With no Reply, it was assumed.
	Router *Router
	// Certain marks an assumption that needs no probe to confirm it.
	Certain bool
	// Silent is set once the flow was unanswered while every known router of the
	// hop answered just after it. No rate limit explains that.
	Silent bool
}

// Unanswered reports whether a probe was sent, and none has been answered.
func (s Step) Unanswered() bool { return s.Last != nil && s.Reply == nil }

// At returns what the flow met at a TTL.
func (p *Path) At(ttl int) Step {
	if ttl < len(p.steps) {
		return p.steps[ttl]
	}
	return Step{}
}

func (p *Path) step(ttl int) *Step {
	if ttl >= len(p.steps) {
		p.steps = append(p.steps, make([]Step, ttl+1-len(p.steps))...)
	}
	return &p.steps[ttl]
}

// Furthest is the highest TTL that was probed or assumed.
func (p *Path) Furthest() int { return max(len(p.steps)-1, 0) }

// After returns the least TTL above one at which the flow was answered, or 0.
func (p *Path) After(ttl int) int {
	for ttl++; ttl < len(p.steps); ttl++ {
		if p.steps[ttl].Reply != nil {
			return ttl
		}
	}
	return 0
}

// Before returns the highest TTL below one at which the flow was answered, or 0.
func (p *Path) Before(ttl int) int {
	for ttl = min(ttl, len(p.steps)) - 1; ttl > 0; ttl-- {
		if p.steps[ttl].Reply != nil {
			return ttl
		}
	}
	return 0
}

// LastHeard returns the highest TTL at which the flow was answered, or 0.
func (p *Path) LastHeard() int { return p.Before(len(p.steps)) }

// Replies returns the flow's replies by TTL, with nil where it had none.
func (p *Path) Replies() []*probing.Reply {
	replies := make([]*probing.Reply, len(p.steps))
	for ttl := range p.steps {
		replies[ttl] = p.steps[ttl].Reply
	}
	return replies
}

// MarkSilent sets a step's Silent.
func (p *Path) MarkSilent(ttl int) { p.step(ttl).Silent = true }

// Assume records that the flow passes a router, though no reply has shown it.
func (p *Path) Assume(r *Router, certain bool) {
	if step := p.step(r.TTL); step.Reply == nil {
		step.Certain = certain
		p.pass(r.TTL, r)
	}
}

func (p *Path) pass(ttl int, r *Router) {
	step := p.step(ttl)
	if step.Router == r {
		return
	}
	if was := step.Router; was != nil {
		was.Paths = slices.DeleteFunc(slices.Clone(was.Paths), func(other *Path) bool { return other == p })
	}
	if step.Router = r; r != nil {
		r.Paths = append(r.Paths, p)
	}
}

// Add starts the path of a flow.
func (s *Store) Add(f *probing.Flow) *Path {
	p := &Path{Flow: f}
	s.Paths = append(s.Paths, p)
	return p
}

// At returns the routers at a distance, in the order in which they were met.
func (s *Store) At(ttl int) []*Router {
	if ttl < len(s.routers) {
		return s.routers[ttl]
	}
	return nil
}

// Routers returns every router, nearest first.
func (s *Store) Routers() []*Router { return slices.Concat(s.routers...) }

// Send sends a probe whose reply is entered whenever it comes.
func (s *Store) Send(t *probing.Task, p *Path, ttl, size int) *probing.Probe {
	probe := t.Send(p.Flow, probing.Request{TTL: ttl, Size: size, OnReply: func(probe *probing.Probe) { s.enter(p, probe) }})
	if t.Err() == nil || probe.Err == nil {
		step := p.step(ttl)
		step.First, step.Last = cmp.Or(step.First, probe), probe
		s.Probes = append(s.Probes, probe)
	}
	return probe
}

func (s *Store) enter(p *Path, probe *probing.Probe) {
	ttl, reply := probe.TTL, probe.Reply
	step := p.step(ttl)
	if was := step.Reply; was != nil && Diverge(was, reply) {
		p.Unsteady = min(cmp.Or(p.Unsteady, ttl), ttl)
	} else if was != nil && was.Expired() && !reply.HasExtensions() {
		return
	}
	step.Reply, step.Silent = reply, false
	if !reply.Expired() {
		if p.pass(ttl, nil); p.End == nil || ttl < p.End.TTL {
			p.End = probe
		}
		return
	}
	r := s.sender(ttl, Identity(reply))
	if p.pass(ttl, r); r != nil {
		MergePage(&r.List, reply.Extensions.Multipath)
	}
}

// sender finds or adds the router behind a reply. It returns nil if that is unclear.
func (s *Store) sender(ttl int, reply identity.Router) *Router {
	if ttl >= len(s.routers) {
		s.routers = append(s.routers, make([][]*Router, ttl+1-len(s.routers))...)
	}
	known := func(r *Router) identity.Router { return r.Router }
	i, unclear := identity.Find(s.routers[ttl], known, reply)
	if unclear {
		return nil
	}
	if i < 0 {
		i, s.routers[ttl] = len(s.routers[ttl]), append(s.routers[ttl], &Router{TTL: ttl})
	}
	r := s.routers[ttl][i]
	addresses := len(r.Addresses)
	if r.Add(reply); len(r.Addresses) == addresses || !reply.Named() {
		return r
	}
	// The address may have turned out to be one that routers share.
	for _, other := range s.routers[ttl] {
		for _, p := range other.Paths {
			if plain := p.At(ttl).Reply; plain != nil && plain.From == reply.Addresses[0] && other.Named() {
				if _, unclear := identity.Find(s.routers[ttl], known, Identity(plain)); unclear {
					p.pass(ttl, nil)
				}
			}
		}
	}
	return r
}
