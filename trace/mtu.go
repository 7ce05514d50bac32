package trace

import (
	"errors"
	"fmt"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/check"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

// maxShrinks bounds the probes that a router can draw by lowering its MTU a
// byte at a time.
const maxShrinks = 64

// mtuSearch is the strategy that sends one probe at a time, as large as still passes.
type mtuSearch struct {
	task     *probing.Task
	flow     *probing.Flow
	o        Options
	size     int
	smallest int
	shrinks  int
}

func discoverMTU(task *probing.Task, ledger *probing.Ledger, flow *probing.Flow, o Options, result *Result) error {
	m := &mtuSearch{task: task, flow: flow, o: o, size: flow.Size(o.PacketLen), smallest: flow.Size(1)}
	var tested []Finding
	hops := make([][]*probing.Probe, o.FirstTTL, o.MaxTTL+1)
	for ttl, ended := o.FirstTTL, false; ttl <= o.MaxTTL && !ended && task.Err() == nil; ttl++ {
		found := m.probeHop(ttl)
		if ledger.Err() != nil {
			return stopAtLocalLink(ledger.Err(), o, result)
		}
		hop := newHop(ttl, found.probes...)
		if task.Err() != nil && len(hop.Responders) == 0 {
			break
		}
		hop.MTU, hop.TooBig = found.mtu, found.tooBig
		if found.silently {
			tested = append(tested, silentNarrowing(result.Hops, hop))
		}
		result.addHop(hop, o)
		hops = append(hops, found.probes)
		ended = slices.ContainsFunc(found.probes, func(p *probing.Probe) bool { return p.Reply != nil && !p.Reply.Expired() })
	}
	for i := range result.Hops { // with any late replies
		result.Hops[i].Responders = newHop(0, hops[result.Hops[i].TTL]...).Responders
	}
	conclude(task, ledger, hops, tested, result)
	return nil
}

// sizedHop is the probes of one TTL, and any drop in size that it took to get them there.
type sizedHop struct {
	probes   []*probing.Probe
	mtu      int
	tooBig   *Responder
	silently bool
}

func (m *mtuSearch) probeHop(ttl int) (h sizedHop) {
	if ttl == m.o.FirstTTL {
		h.mtu = m.size
	}
	for heard, compared := false, false; len(h.probes) < m.o.Queries && m.task.Err() == nil; {
		p := m.send(ttl, m.size)
		m.task.Await((*probing.Probe).QuietAt, p)
		local, tooBigHere := errors.AsType[*socket.TooBigError](p.Err)
		switch {
		case tooBigHere && m.shrink(local.MTU):
			h.mtu = m.size
			continue
		case !check.Heard(p) && p.Err == nil && !heard && !compared:
			compared = true
			if size := m.largestPassing(p); size < m.size {
				m.size, h.mtu, h.tooBig, h.silently = size, size, nil, true
				m.task.SleepUntil(m.task.Now().Add(min(check.Refill, m.o.Wait))) // the search has spent what the router allows
				continue
			}
		}
		if m.task.Await((*probing.Probe).LostAt, p); p.Doubtful && p.Reply == nil {
			m.task.AwaitClear(m.flow)
			p = m.send(ttl, m.size)
			m.task.Await((*probing.Probe).LostAt, p)
		}
		if p.Reply != nil && p.Reply.Reason() == icmpext.TooBig && m.shrink(int(p.Reply.MTU)) {
			h.mtu, h.tooBig, h.silently, compared = m.size, &newHop(ttl, p).Responders[0], false, false
			continue
		}
		h.probes, heard = append(h.probes, p), heard || p.Reply != nil
	}
	return h
}

func (m *mtuSearch) send(ttl, size int) *probing.Probe {
	return m.task.Send(m.flow, probing.Request{TTL: ttl, Size: size})
}

// shrink reports whether probes can be made as small as is asked.
func (m *mtuSearch) shrink(to int) bool {
	if to >= m.size || to < m.smallest || m.shrinks == maxShrinks {
		return false
	}
	m.size = to
	m.shrinks++
	return true
}

// largestPassing searches for the largest probe that gets as far as a silent one
// did not. It returns that probe's size unless size is shown to matter.
func (m *mtuSearch) largestPassing(silent *probing.Probe) int {
	small := m.send(silent.TTL, m.smallest)
	if m.task.Await((*probing.Probe).LostAt, small); !check.Heard(small) || silent.Reply != nil {
		return silent.Size
	}
	sent := []*probing.Probe{silent}
	passes, fails := m.smallest, silent.Size+1
	for size := silent.Size; fails-passes > 1; size = (passes + fails) / 2 {
		probes, shown := m.compare(silent.TTL, size)
		if !shown {
			return silent.Size
		}
		if sent = append(sent, probes...); slices.ContainsFunc(probes, passed) {
			passes = size
		} else {
			fails = size
		}
	}
	// A reply that is only late would undo the result.
	m.task.Await((*probing.Probe).LostAt, sent...)
	if m.task.Err() != nil || slices.ContainsFunc(sent, func(p *probing.Probe) bool { return p.Size > passes && p.Reply != nil }) {
		return silent.Size
	}
	return passes
}

// passed is false of a probe that a router found too big.
func passed(p *probing.Probe) bool { return p.Reply != nil && p.Reply.Reason() != icmpext.TooBig }

// compare sends probes of a size until one is answered, or until three are not
// while a small one just after them is. Neither a rate limit nor chance explains that.
func (m *mtuSearch) compare(ttl, size int) (large []*probing.Probe, shown bool) {
	try := func(size int) *probing.Probe {
		if m.flow.HasAnonymousReplies() {
			m.task.AwaitClear(m.flow)
		}
		return m.send(ttl, size)
	}
	for range 4 {
		first := try(size)
		if m.task.Await((*probing.Probe).QuietAt, first); first.Reply != nil {
			return append(large, first), true
		}
		large = append(large, first, try(size), try(size))
		small := try(m.smallest)
		m.task.Await((*probing.Probe).QuietAt, small)
		if small.Reply != nil || slices.ContainsFunc(large, func(p *probing.Probe) bool { return p.Reply != nil }) {
			return large, true
		}
		m.task.SleepUntil(small.Sent.Add(check.Refill))
	}
	return large, false
}

// silentNarrowing names the last router that larger probes got to.
func silentNarrowing(earlier []Hop, hop Hop) Finding {
	place := "this host"
	for _, before := range slices.Backward(earlier) {
		if len(before.Responders) > 0 {
			place = before.Responders[0].identity().Label() + before.Responders[0].way()
			break
		}
	}
	return Finding{MTU, hop.TTL, fmt.Sprintf("narrows before hop %d: packets over %d bytes vanish past %s, and no error says so", hop.TTL, hop.MTU, place)}
}

// tooBig says what a "too big" error reports.
func (r *Responder) tooBig() string {
	if r.ICMP.MTU == 0 { // a router older than RFC 1191
		return "reports that the probe is too big, and gives no MTU"
	}
	return fmt.Sprintf("reports an MTU of %d", r.ICMP.MTU)
}

// narrowLinks names the routers that asked for smaller probes.
func narrowLinks(hops []Hop) (found []Finding) {
	for i, hop := range hops {
		if hop.TooBig == nil {
			continue
		}
		r := hop.TooBig.describedBy(hops[:i])
		who := r.label()
		if node := r.UnderlayNode(); node != (icmpext.Node{}) {
			who += ", for underlay node " + nodeLabel(node) + ","
		}
		found = append(found, Finding{MTU, hop.TTL, fmt.Sprintf("narrows before hop %d: %s %s%s", hop.TTL, who, r.tooBig(), r.way())})
	}
	return found
}
