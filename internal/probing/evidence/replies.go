package evidence

import (
	"cmp"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// Identity returns what a reply shows of its sender.
func Identity(r *probing.Reply) identity.Router { return identity.Of(r.From, r.Extensions) }

// WayIn returns the interface that a probe came in by. A router may send only the
// sub-IP object in its place.
func WayIn(e *icmpext.Extensions) icmpext.Interface { return cmp.Or(e.Incoming, e.IncomingSub) }

// WayOut returns the interface that a probe would have left by, as [WayIn] does.
func WayOut(e *icmpext.Extensions) icmpext.Interface { return cmp.Or(e.Outgoing, e.OutgoingSub) }

// Diverge reports whether two replies to one flow, at one TTL, show different paths.
// A router that refuses a probe may answer for any later hop, so a refusal shows none.
func Diverge(a, b *probing.Reply) bool {
	refusal := func(r *probing.Reply) bool {
		reason := r.Reason()
		return reason != icmpext.TimeExceeded && reason != icmpext.NotAnError && reason != icmpext.PortUnreachable
	}
	switch {
	case refusal(a) || refusal(b) || !a.Expired() && !b.Expired():
		return false
	case a.Expired() != b.Expired():
		return true
	case a.From == b.From && a.Extensions == b.Extensions:
		return false
	}
	x, y := a.Extensions, b.Extensions
	differ := func(i, j icmpext.Interface) bool { return i != j && !i.IsZero() && !j.IsZero() }
	return !Identity(a).Alike(Identity(b)) || differ(x.Incoming, y.Incoming) || differ(x.Outgoing, y.Outgoing) || differ(x.NextHop, y.NextHop)
}

// MergePage adds one page of a router's list to what is known of it. A different
// total means that the route has changed. The list gets new memory, so that copies
// of it stay as they were.
func MergePage(list *icmpext.Multipath, page icmpext.Multipath) {
	if page.IsZero() {
		return
	}
	if list.Total != page.Total {
		*list = icmpext.Multipath{Total: page.Total}
	}
	members := slices.Concat(page.Members, list.Members)
	slices.SortStableFunc(members, func(a, b icmpext.Member) int { return cmp.Compare(a.Sequence, b.Sequence) })
	list.Members = slices.CompactFunc(members, func(a, b icmpext.Member) bool { return a.Sequence == b.Sequence })
}
