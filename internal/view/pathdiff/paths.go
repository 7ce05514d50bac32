package pathdiff

import (
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// paths compares the ways out of one router.
func (c *comparison) paths(was, now *topology.Router) {
	before, after := c.before.From(was), c.after.From(now)
	if c.before.result.Graph == nil && c.after.result.Graph == nil {
		if !listsAll(was) || !listsAll(now) { // the flow's way is all that is known
			c.flow(now, before, after)
			c.pair(now, before, after)
			return
		}
		if len(before) > 1 || len(after) > 1 { // with one path each, the lists say it all
			c.flow(now, before, after)
		}
	}
	gone, fresh := c.pair(now, before, after)
	for _, l := range gone {
		if c.after.wouldShow(now, c.before, l) {
			c.oneSided(now, Path, Removed, "path", wayText(c.before, l))
		}
	}
	for _, l := range fresh {
		if c.before.wouldShow(was, c.after, l) {
			c.oneSided(now, Path, Added, "path", wayText(c.after, l))
		}
	}
}

// flow records that a plain trace left a router by another way.
func (c *comparison) flow(r *topology.Router, before, after []trace.Link) {
	idle := func(l trace.Link) bool { return l.NotFollowed || !topology.Named(l) }
	before, after = slices.DeleteFunc(slices.Clone(before), idle), slices.DeleteFunc(slices.Clone(after), idle)
	shared := func(was trace.Link) bool {
		return slices.ContainsFunc(after, func(now trace.Link) bool { return topology.SameWay(was, now) || !haveFieldInCommon(was, now) })
	}
	if len(before) > 0 && len(after) > 0 && !slices.ContainsFunc(before, shared) {
		c.changed(r, Path, "the flow leaves by", wayText(c.before, before[0]), wayText(c.after, after[0]))
	}
}

func haveFieldInCommon(a, b trace.Link) bool {
	_, known := topology.SameInterface(a.Outgoing, b.Outgoing)
	return known || a.NextHop.IsValid() && b.NextHop.IsValid()
}

// listsAll reports whether a router named every one of its paths.
func listsAll(r *topology.Router) bool {
	named, total := map[uint16]bool{}, 0
	for i := range r.Replies {
		list := r.Replies[i].Extensions.Multipath
		for _, m := range list.Members {
			if !m.IsZero() || m.NextHop.IsValid() {
				named[m.Sequence] = true
			}
		}
		total = max(total, int(list.Total))
	}
	return total > 0 && len(named) >= total
}

// pair compares the links that both sides have, and returns the others.
func (c *comparison) pair(r *topology.Router, before, after []trace.Link) (gone, fresh []trace.Link) {
	fresh = slices.Clone(after)
	for _, was := range before {
		same := func(now trace.Link) bool { return c.sameLink(was, now) }
		if i := slices.IndexFunc(fresh, same); i >= 0 {
			c.link(r, was, fresh[i])
			fresh = slices.Delete(fresh, i, i+1)
		} else if !slices.ContainsFunc(after, same) {
			gone = append(gone, was)
		}
	}
	return gone, slices.DeleteFunc(fresh, func(now trace.Link) bool {
		return slices.ContainsFunc(before, func(was trace.Link) bool { return c.sameLink(was, now) })
	})
}

// sameLink goes by the way out if both name it, and else by the far end.
func (c *comparison) sameLink(was, now trace.Link) bool {
	if haveFieldInCommon(was, now) {
		return topology.SameWay(was, now)
	}
	return now.To != "" && c.before.twin[c.before.Router(was.To)] == c.after.Router(now.To)
}

// wouldShow reports whether this side would have seen, at router r, a link that the other has.
func (s *side) wouldShow(r *topology.Router, other *side, l trace.Link) bool {
	if topology.Named(l) && listsAll(r) {
		return slices.ContainsFunc(s.From(r), func(own trace.Link) bool { return haveFieldInCommon(own, l) })
	}
	// Otherwise only probes show a link. A far end that is itself new is a change of routers.
	to := other.twin[other.Router(l.To)]
	return to != nil && to.TTL == r.TTL+1 && !s.mayHaveMissed(r.TTL) && !s.mayHaveMissed(to.TTL)
}

// link compares one way out with itself.
func (c *comparison) link(r *topology.Router, was, now trace.Link) {
	c.fields(r, was.Outgoing, now.Outgoing)
	way := "path " + wayText(c.after, trace.Link{Outgoing: now.Outgoing, NextHop: now.NextHop})
	if a, b := health(was), health(now); a != "" && b != "" && a != b {
		c.changed(r, Path, way+" is", a, b)
	}
	// Behind a silent hop, the first router to answer need not be the link's far end.
	oldEnd, newEnd := c.before.Router(was.To), c.after.Router(now.To)
	if oldEnd != nil && newEnd != nil && oldEnd.TTL == c.after.twin[r].TTL+1 && newEnd.TTL == r.TTL+1 &&
		len(c.before.ends(was)) == 1 && len(c.after.ends(now)) == 1 && !sameRouter(oldEnd, newEnd) {
		c.changed(r, Path, way+" leads to", oldEnd.Label(), newEnd.Label())
	}
}

// ends returns the links that share l's way out: behind a switch or a plain balancer there are several.
func (s *side) ends(l trace.Link) []trace.Link {
	return slices.DeleteFunc(slices.Clone(s.From(s.Router(l.From))), func(other trace.Link) bool { return !topology.SameWay(l, other) })
}

// health is "" for a link that may be either.
func health(l trace.Link) string {
	switch {
	case l.Dead():
		return "dead"
	case l.To != "", l.State == icmpext.StateReachable:
		return "alive"
	}
	return ""
}
