package trace

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// The bounds of a multipath trace.
const (
	maxFlows  = 4096
	maxProbes = 20000
	// maxGap is how many silent hops in a row end a path.
	maxGap = 3
	// silence is the least wait for a reply, once any has come.
	silence = 500 * time.Millisecond
)

// strand is one flow, and what it has met at each TTL.
type strand struct {
	net  network
	sent probeID
	at   time.Time
	seen map[int]*sighting // nil for silence
}

type sighting struct {
	Responder
	router *router
}

// router is a node while it is being explored.
type router struct {
	Node
	identity icmpext.Node
	list     icmpext.Multipath
	final    bool
	strands  []*strand // those known to pass here
}

// survey is the state of a multipath trace.
type survey struct {
	ctx      context.Context
	open     func() (network, error)
	o        Options
	result   Result
	err      error
	strands  []*strand
	routers  []*router
	graph    Graph
	slowest  time.Duration
	nextSend time.Time
	// scattered is set once some flows may end, or run ahead of the others.
	scattered bool
}

func (s *survey) spent() bool {
	return s.err != nil || len(s.strands) >= maxFlows || s.result.ProbesSent >= maxProbes
}

// fresh opens up to n new flows.
func (s *survey) fresh(n int) (strands []*strand) {
	for len(strands) < n && !s.spent() {
		var net network
		if net, s.err = s.open(); s.err == nil {
			st := &strand{net: net, seen: map[int]*sighting{}}
			strands, s.strands = append(strands, st), append(s.strands, st)
		}
	}
	return strands
}

// probe sends one probe on each flow, so even a reply that quotes only the
// ports belongs to one probe.
func (s *survey) probe(strands []*strand, ttl int) {
	for len(s.result.Hops) <= ttl-s.o.FirstTTL {
		s.result.Hops = append(s.result.Hops, Hop{TTL: s.o.FirstTTL + len(s.result.Hops), Responders: []Responder{}})
	}
	for batch := range slices.Chunk(strands, s.o.Parallel) {
		for _, st := range batch {
			if s.pause(st); s.err != nil {
				return
			}
			st.sent++
			st.at, st.seen[ttl] = st.net.now(), nil
			s.nextSend = st.at.Add(s.o.SendWait)
			if err := st.net.send(st.sent, ttl); err != nil && s.result.ProbesSent == 0 {
				s.err = fmt.Errorf("send to %s: %w", s.result.Target.Address, err)
			}
			s.result.ProbesSent++
			s.result.Hops[ttl-s.o.FirstTTL].Sent++
		}
		for _, st := range batch {
			s.await(st, ttl)
		}
	}
}

// pause keeps to SendWait. Whatever comes meanwhile on a flow that is about to
// be probed is for a probe that was given up.
func (s *survey) pause(st *strand) {
	for s.err == nil && st.net.now().Before(s.nextSend) {
		_, s.err = st.net.receive(s.ctx, s.nextSend)
	}
}

func (s *survey) await(st *strand, ttl int) {
	wait := s.o.Wait
	if s.slowest > 0 && s.o.Near > 0 {
		wait = min(wait, max(silence, time.Duration(s.o.Near*float64(s.slowest))))
	}
	for s.err == nil {
		var r *reply
		switch r, s.err = st.net.receive(s.ctx, st.at.Add(wait)); {
		case r == nil:
			return
		case r.discard:
			s.result.Discarded++
		// An anonymous reply may be a late one to a probe that was given up.
		case r.id == st.sent || r.id == anonymous && st.unanswered() == 1:
			rtt := max(r.at.Sub(st.at), time.Microsecond)
			s.slowest = max(s.slowest, rtt)
			r.responder.RTTMillis = []float64{float64(rtt.Microseconds()) / 1000}
			s.record(st, ttl, r.responder)
			return
		}
	}
}

func (st *strand) unanswered() (n int) {
	for _, seen := range st.seen {
		if seen == nil {
			n++
		}
	}
	return n
}

func (s *survey) record(st *strand, ttl int, r Responder) {
	s.result.Hops[ttl-s.o.FirstTTL].add(r)
	s.result.Reached = s.result.Reached || r.Arrived(s.result.Target.Address)
	// A router that gives up on resolving a next hop answers for the hop after it.
	if r.Reason() == icmpext.HostUnreachable && r.Extensions.Underlay.IsZero() &&
		slices.ContainsFunc(s.at(ttl-1), func(n *router) bool { return slices.Contains(n.Addresses, r.Address) }) {
		return
	}
	if n := s.routerOf(ttl, r); n != nil {
		st.seen[ttl] = &sighting{r, n}
		n.pass(st)
		n.final = r.Reason() != icmpext.TimeExceeded
		mergeMembers(&n.list, r.Extensions.Multipath)
	}
}

func (n *router) pass(st *strand) {
	if !slices.Contains(n.strands, st) {
		n.strands = append(n.strands, st)
	}
}

func (s *survey) at(ttl int) []*router {
	return slices.DeleteFunc(slices.Clone(s.routers), func(n *router) bool { return n.TTL != ttl })
}

// routerOf finds or adds the router behind a reply. One router may send both
// named and plain replies. It returns nil for a plain reply from an address
// that several share.
func (s *survey) routerOf(ttl int, r Responder) *router {
	identity, nameless := r.Extensions.Node, icmpext.Node{}
	candidates := slices.DeleteFunc(s.at(ttl), func(n *router) bool {
		if n.Underlay != r.UnderlayNode() {
			return true
		}
		if identity != nameless && n.identity != nameless {
			return identity != n.identity
		}
		return !slices.Contains(n.Addresses, r.Address)
	})
	if len(candidates) > 1 && identity == nameless {
		return nil
	}
	if len(candidates) == 0 {
		candidates = append(candidates, &router{Node: Node{ID: fmt.Sprint("n", len(s.routers)+1), TTL: ttl, Underlay: r.UnderlayNode()}})
		s.routers = append(s.routers, candidates[0])
	}
	n := candidates[0]
	if identity != nameless {
		n.identity, n.Name = identity, identity.Name.String()
	}
	if !slices.Contains(n.Addresses, r.Address) {
		n.Addresses = append(n.Addresses, r.Address)
	}
	return n
}

// through returns up to want flows that pass a router and that used lacks.
func (s *survey) through(n *router, want int, used map[*strand]bool) (found []*strand) {
	for tries := 0; ; {
		for _, st := range n.strands {
			if !used[st] && len(found) < want {
				used[st], found = true, append(found, st)
			}
		}
		peers := len(s.at(n.TTL))
		if len(found) > 0 || s.spent() || tries > effort(peers) {
			return found
		}
		more := s.fresh(max(want, tries/4))
		if tries += len(more); peers > 1 || s.scattered {
			s.probe(more, n.TTL)
			continue
		}
		for _, st := range more { // every flow passes the only router at its distance
			n.pass(st)
		}
	}
}

func runSurvey(ctx context.Context, open func() (network, error), target netip.Addr, o Options, oneWayOut bool) (Result, error) {
	s := &survey{ctx: ctx, open: open, o: o, result: newResult(target, o), graph: Graph{Nodes: []Node{}, Links: []Link{}}}
	defer func() {
		for _, st := range s.strands {
			st.net.close()
		}
	}()
	s.graph.Complete = s.start(oneWayOut)
	explored := map[*router]bool{}
	for {
		// The nearest goes first. Probing for one router can turn up others.
		var next *router
		for _, n := range s.routers {
			if !explored[n] && (next == nil || n.TTL < next.TTL) {
				next = n
			}
		}
		if next == nil {
			break
		}
		explored[next] = true
		s.explore(next)
	}
	for _, n := range s.routers {
		s.graph.Nodes = append(s.graph.Nodes, n.Node)
	}
	slices.SortStableFunc(s.graph.Nodes, func(a, b Node) int { return a.TTL - b.TTL })
	s.graph.Complete = s.graph.Complete && !s.spent()
	s.result.Graph = &s.graph
	s.result.Findings = findings(&s.result)
	return s.result, s.err
}
