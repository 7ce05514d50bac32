package trace

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/evidence"
)

// The bounds of a multipath trace.
const (
	maxFlows  = 4096
	maxProbes = 20000
)

// survey is the strategy that finds every path. It only chooses probes: the graph
// is drawn afterwards, from all the replies that have come by then.
type survey struct {
	evidence.Store
	task   *probing.Task
	ledger *probing.Ledger
	o      Options
	err    error

	// source stands for this host, which every flow passes.
	source   *evidence.Router
	explored map[*evidence.Router]bool
	// listed holds the routers whose whole list could be followed, as it was then.
	listed map[*evidence.Router][]icmpext.Member
	// exhausted marks the hops at which a router has reached its rate limit.
	exhausted map[int]bool
	// certain stays set while every router so far is known from lists.
	certain bool
	// scattered is set once some flows may end, or run ahead of the others.
	scattered bool
	// dark is set once flows have been followed to the last TTL in vain.
	dark bool

	verdicts
}

func newSurvey(task *probing.Task, ledger *probing.Ledger, o Options) *survey {
	return &survey{
		task: task, ledger: ledger, o: o, source: &evidence.Router{TTL: o.FirstTTL - 1},
		exhausted: map[int]bool{}, explored: map[*evidence.Router]bool{}, listed: map[*evidence.Router][]icmpext.Member{},
		verdicts: verdicts{alive: map[*evidence.Path]bool{}, dead: map[*evidence.Path]bool{}, measured: map[*evidence.Path]bool{}},
	}
}

// enough is the stopping rule of the Multipath Detection Algorithm: after this
// many flows that found k paths, one more is ruled out with 99% confidence.
func enough(k int) int {
	n := float64(max(k, 1))
	return int(math.Ceil(math.Log(0.01/(n+1)) / math.Log(n/(n+1))))
}

// effort bounds the flows tried to meet each of k paths that are known to exist.
func effort(k int) int { return max(64, 2*enough(k)) }

func (s *survey) run() {
	if s.o.FirstTTL == 1 && s.ledger.HasOneWay() {
		s.ask(s.fresh(1), 1)
		s.certain = len(s.Paths) == 1 && s.Paths[0].At(1).Reply != nil
	}
	if !s.certain {
		s.sample(s.source)
	}
	s.exploreAll()
	s.mend()
	s.checkFlows()
	s.checkSteadiness()
	s.exploreAll()
	s.findLoop()
}

func (s *survey) spent() bool {
	s.err = cmp.Or(s.err, s.ledger.Err(), s.task.Err())
	return s.err != nil || len(s.Paths) >= maxFlows || len(s.Probes) >= maxProbes
}

// exploreAll takes the nearest router first. Probing for one can turn up others.
func (s *survey) exploreAll() {
	for !s.spent() {
		routers := s.Routers()
		i := slices.IndexFunc(routers, func(r *evidence.Router) bool { return !s.explored[r] })
		if i < 0 {
			return
		}
		s.explore(routers[i])
	}
}

func (s *survey) explore(r *evidence.Router) {
	s.explored[r] = true
	if slices.ContainsFunc(s.Paths, func(p *evidence.Path) bool { return p.End != nil && p.End.TTL <= r.TTL }) {
		s.scattered = true
	}
	switch {
	case r.TTL == s.o.MaxTTL || len(r.Paths) == 0 || s.isInLoop(r):
		s.certain = false
	case !s.collect(r) || !s.followList(r):
		s.certain = false
		s.sample(r)
	}
}

// fresh starts up to n more flows.
func (s *survey) fresh(n int) (paths []*evidence.Path) {
	for len(paths) < n && !s.spent() {
		var flow *probing.Flow
		if flow, s.err = s.ledger.NewFlow(); s.err != nil {
			break
		}
		paths = append(paths, s.Add(flow))
	}
	s.source.Paths = s.Paths
	return paths
}

// through returns up to want flows that pass a router and that used lacks.
func (s *survey) through(r *evidence.Router, want int, used map[*evidence.Path]bool) (found []*evidence.Path) {
	for tries := 0; ; {
		// Those that have been sent further cost nothing more.
		for _, further := range []bool{true, false} {
			for _, p := range r.Paths {
				if !used[p] && len(found) < want && (p.At(r.TTL+1).Last != nil) == further {
					used[p], found = true, append(found, p)
				}
			}
		}
		peers := len(s.At(r.TTL))
		if len(found) > 0 || want <= 0 || s.spent() || tries > effort(peers) || s.exhausted[r.TTL] {
			return found
		}
		more := s.fresh(max(want, tries/4))
		tries += len(more)
		switch {
		case r == s.source:
		case peers > 1 || s.scattered:
			if s.ask(more, r.TTL); len(more) > 0 && len(unanswered(more, r.TTL)) == len(more) {
				s.exhausted[r.TTL] = s.retry(more[:1], r.TTL)
			}
		default: // every flow passes the only router at its distance
			for _, p := range more {
				p.Assume(r, s.certain)
			}
		}
	}
}

// sample finds a router's links by statistics.
func (s *survey) sample(r *evidence.Router) {
	used := map[*evidence.Path]bool{}
	for !s.spent() {
		want := enough(len(s.farEnds(r))) - len(used)
		batch := s.through(r, want, used)
		if len(batch) == 0 {
			return
		}
		s.follow(r, append(batch, s.through(r, want-len(batch), used)...))
	}
}

// farEnd is a way into the first router that a flow meets after another.
type farEnd struct {
	ttl      int
	router   *evidence.Router // nil for a final reply
	incoming icmpext.Interface
}

// farEnds returns a flow for each far end that a router's flows have met.
func (s *survey) farEnds(r *evidence.Router) map[farEnd]*evidence.Path {
	ends := map[farEnd]*evidence.Path{}
	for _, p := range r.Paths {
		if ttl := p.After(r.TTL); ttl != 0 && p.At(r.TTL+1).Last != nil {
			end := farEnd{ttl, p.At(ttl).Router, evidence.WayIn(p.At(ttl).Reply.Extensions)}
			if end.router == nil {
				end.ttl = 0 // a rate limit makes the end of a path seem further
			}
			if ends[end] == nil || s.shows(r, p) > s.shows(r, ends[end]) {
				ends[end] = p
			}
		}
	}
	return ends
}

// shows ranks how well a flow shows a link from a router.
func (s *survey) shows(r *evidence.Router, p *evidence.Path) (rank int) {
	if p.At(p.After(r.TTL)).Router != nil || s.endIsMeasured(p) {
		rank = 2
	}
	if here := p.At(r.TTL); here.Reply != nil || here.Certain {
		rank++
	}
	return rank
}

// endIsMeasured reports whether a flow's final reply came at the true distance of its
// sender. That answers every higher TTL too, and may have left the lower ones unanswered.
func (s *survey) endIsMeasured(p *evidence.Path) bool {
	if p.End == nil {
		return false
	}
	before := p.At(p.End.TTL - 1)
	return p.End.TTL == s.o.FirstTTL || before.Reply != nil || before.Router != nil || s.measured[p] ||
		before.Last != nil && p.End.Reply.Reason() == icmpext.NotAnError // no one limits those
}

// send probes each flow once, and waits for each batch until a deadline.
func (s *survey) send(paths []*evidence.Path, ttl int, deadline func(*probing.Probe) time.Time) {
	for batch := range slices.Chunk(paths, s.o.Parallel) {
		var probes []*probing.Probe
		for _, p := range batch {
			if s.spent() && s.err != nil {
				return
			}
			probes = append(probes, s.Send(s.task, p, ttl, s.o.request(ttl).Size))
		}
		s.task.Await(deadline, probes...)
	}
}

// ask probes each flow at a TTL, and returns when all are answered or quiet.
func (s *survey) ask(paths []*evidence.Path, ttl int) {
	s.send(paths, ttl, (*probing.Probe).QuietAt)
	s.clarify(paths, ttl)
}

// askOnce probes the flows that have not been sent to that TTL.
func (s *survey) askOnce(paths []*evidence.Path, ttl int) {
	s.ask(keep(paths, func(p *evidence.Path) bool { return p.At(ttl).Last == nil }), ttl)
}

// clarify repeats, with nothing else in flight, the probes that an anonymous reply may have been for.
func (s *survey) clarify(paths []*evidence.Path, ttl int) {
	doubtful := keep(paths, func(p *evidence.Path) bool { return p.At(ttl).Unanswered() && p.At(ttl).Last.Doubtful })
	for _, p := range doubtful {
		s.task.AwaitClear(p.Flow)
	}
	s.send(doubtful, ttl, (*probing.Probe).QuietAt)
}

// keep returns the paths that pass a test, in new memory.
func keep(paths []*evidence.Path, test func(*evidence.Path) bool) (kept []*evidence.Path) {
	for _, p := range paths {
		if test(p) {
			kept = append(kept, p)
		}
	}
	return kept
}

func unanswered(paths []*evidence.Path, ttl int) []*evidence.Path {
	return keep(paths, func(p *evidence.Path) bool { return p.At(ttl).Unanswered() })
}
