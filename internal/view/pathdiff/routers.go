package pathdiff

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// sameRouter asks for more where the distance differs, since routers may share an address.
func sameRouter(a, b *topology.Router) bool {
	if a.TTL == b.TTL {
		return a.Identity().Alike(b.Identity())
	}
	return a.Identity().Same(b.Identity())
}

// matchRouters pairs routers at the same distance first, so that one that
// answers at several, as in a loop, is not taken to have moved.
func (c *comparison) matchRouters() {
	for _, anywhere := range []bool{false, true} {
		for _, now := range c.after.Routers {
			for _, was := range c.before.Routers {
				if (was.TTL == now.TTL || anywhere && !c.lossExplains(was, now)) &&
					c.before.twin[was] == nil && c.after.twin[now] == nil && sameRouter(was, now) {
					c.before.twin[was], c.after.twin[now] = now, was
				}
			}
		}
	}
}

// lossExplains reports whether one router seen at two distances may have been
// at both in both traces.
func (c *comparison) lossExplains(was, now *topology.Router) bool {
	return c.before.silent(now.TTL) && c.after.silent(was.TTL)
}

func (c *comparison) routers() {
	gone, fresh := c.before.alone(), c.after.alone()
	c.unmatched(gone, fresh, c.before, c.after, Removed)
	c.unmatched(fresh, gone, c.after, c.before, Added)
	shift := 0
	for _, now := range c.after.Routers {
		was := c.after.twin[now]
		// A router more or fewer moves all that follow it. Only the first is named.
		if was == nil || now.TTL-was.TTL == shift || c.answeredLate(was, now) {
			continue
		}
		if shift = now.TTL - was.TTL; shift != 0 {
			c.changed(now, Router, "is at hop", fmt.Sprint(was.TTL), fmt.Sprint(now.TTL))
		}
	}
}

// answeredLate reports whether the end of a path seems further in one trace
// only because its first replies were lost: it answers every later probe too.
func (c *comparison) answeredLate(was, now *topology.Router) bool {
	later, near, far := c.after, was, now
	if now.TTL < was.TTL {
		later, near, far = c.before, now, was
	}
	for ttl := near.TTL; ttl < far.TTL; ttl++ {
		if !later.mayHaveMissed(ttl) {
			return false
		}
	}
	return slices.ContainsFunc(near.Replies, final)
}

func (s *side) alone() []*topology.Router {
	return slices.DeleteFunc(slices.Clone(s.Routers), func(r *topology.Router) bool { return s.twin[r] != nil })
}

// unmatched records the routers that only one side has. Loss on the other side
// does not excuse one whose place there is taken by a rival.
func (c *comparison) unmatched(routers, rivals []*topology.Router, own, other *side, action Action) {
	for _, r := range routers {
		replaced := slices.ContainsFunc(rivals, func(rival *topology.Router) bool { return rival.TTL == r.TTL })
		if other.mayHaveMissed(r.TTL) && (!replaced || other.oneFlow) || own.repeatsEnd(r) {
			continue
		}
		addresses := make([]string, len(r.Addresses))
		for i, a := range r.Addresses {
			addresses[i] = a.String()
		}
		change, from := Change{Subject: Router, Action: action, New: r.Label()}, strings.Join(addresses, ", ")
		if change.Message = "new on the path"; action == Removed {
			change.Old, change.New, change.Message = change.New, "", "no longer on the path"
		}
		if !r.InTunnel() && from != r.Label() {
			change.Message += " (" + from + ")"
		}
		c.add(r, change)
	}
}

// repeatsEnd reports whether r is the end of a path again, met by a flow whose
// reply from there was lost.
func (s *side) repeatsEnd(r *topology.Router) bool {
	return slices.ContainsFunc(s.Routers, func(end *topology.Router) bool {
		return end.TTL < r.TTL && s.twin[end] != nil && sameRouter(end, r) && slices.ContainsFunc(end.Replies, final) && s.mayHaveMissed(end.TTL)
	})
}

// labels compares MPLS stacks without their TTLs and classes, which belong to the probe.
func (c *comparison) labels(was, now *topology.Router) {
	stacks := func(r *topology.Router) (all []string) {
		for _, reply := range r.Replies {
			var stack []string
			for _, l := range topology.Subject(reply).MPLS {
				stack = append(stack, fmt.Sprint(l.Label))
			}
			if len(stack) > 0 {
				all = append(all, strings.Join(stack, "/"))
			}
		}
		slices.Sort(all)
		return slices.Compact(all)
	}
	c.disjoint(now, Path, "has MPLS labels", stacks(was), stacks(now))
}

// disjoint records a change if both sides saw values, and none in common.
func (c *comparison) disjoint(r *topology.Router, subject Subject, what string, was, now []string) {
	if len(was) > 0 && len(now) > 0 && !slices.ContainsFunc(was, func(s string) bool { return slices.Contains(now, s) }) {
		c.changed(r, subject, what, strings.Join(was, ", "), strings.Join(now, ", "))
	}
}

func wayText(s *side, l trace.Link) string {
	var parts []string
	if name := identity.InterfaceLabel(l.Outgoing); name != "" {
		parts = append(parts, name)
	}
	if l.NextHop.IsValid() {
		parts = append(parts, "via "+l.NextHop.String())
	}
	if to := s.Router(l.To); to != nil && to.Label() != l.NextHop.String() {
		parts = append(parts, "to "+to.Label())
	}
	return cmp.Or(strings.Join(parts, " "), "to nowhere")
}
