package pathdiff

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/internal/view/topology"
)

func addressText(i icmpext.Interface) string {
	if !i.Address.IsValid() {
		return ""
	}
	return i.Address.String()
}

func numberText(n uint32) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

// interfaceSet holds each interface once.
type interfaceSet []icmpext.Interface

func (s interfaceSet) find(i icmpext.Interface) int {
	return slices.IndexFunc(s, func(j icmpext.Interface) bool {
		same, known := topology.SameInterface(i, j)
		return same || !known
	})
}

func (s *interfaceSet) add(i icmpext.Interface) {
	if !i.IsZero() && s.find(i) < 0 {
		*s = append(*s, i)
	}
}

func inRole(r *topology.Router, role func(icmpext.Router) icmpext.Interface) (set interfaceSet) {
	for _, reply := range r.Replies {
		set.add(role(topology.Subject(reply)))
	}
	return set
}

// mayLack reports whether a router could have had more to say: a reply was
// lost, or came without its objects.
func (s *side) mayLack(r *topology.Router) bool {
	for i := range r.Replies {
		if r.Replies[i].Extensions.IsZero() {
			return true
		}
	}
	return s.mayHaveMissed(r.TTL)
}

func (c *comparison) interfaces(was, now *topology.Router) {
	incoming := func(r icmpext.Router) icmpext.Interface { return r.Incoming }
	before, after := inRole(was, incoming), inRole(now, incoming)
	c.role(was, now, "incoming interface", before, after)
	if (len(before) == 0 || len(after) == 0) && !now.InTunnel() {
		c.role(was, now, "address", sources(was), sources(now))
	}
	// Which member of a bundle the flows of a multipath trace take is chance.
	if c.before.result.Graph == nil && c.after.result.Graph == nil {
		in := func(r icmpext.Router) icmpext.Interface { return r.IncomingSub }
		out := func(r icmpext.Router) icmpext.Interface { return r.OutgoingSub }
		c.role(was, now, "incoming bundle member", inRole(was, in), inRole(now, in))
		c.role(was, now, "outgoing bundle member", inRole(was, out), inRole(now, out))
	}
}

func sources(r *topology.Router) (set interfaceSet) {
	for _, a := range r.Addresses {
		set.add(icmpext.Interface{Address: a})
	}
	return set
}

// role compares the interfaces that a router had in one role.
func (c *comparison) role(was, now *topology.Router, role string, before, after interfaceSet) {
	if len(before) == 0 || len(after) == 0 {
		return
	}
	var gone, fresh interfaceSet
	for _, i := range before {
		if at := after.find(i); at >= 0 {
			c.fields(now, i, after[at])
		} else {
			gone = append(gone, i)
		}
	}
	for _, i := range after {
		if before.find(i) < 0 {
			fresh = append(fresh, i)
		}
	}
	if len(gone) == 1 && len(fresh) == 1 {
		c.changed(now, Interface, role+" is", identity.InterfaceLabel(gone[0]), identity.InterfaceLabel(fresh[0]))
		return
	}
	for _, i := range gone {
		if !c.after.mayLack(now) {
			c.oneSided(now, Interface, Removed, role, identity.InterfaceLabel(i))
		}
	}
	for _, i := range fresh {
		if !c.before.mayLack(was) {
			c.oneSided(now, Interface, Added, role, identity.InterfaceLabel(i))
		}
	}
}

// fields compares one interface with itself.
func (c *comparison) fields(r *topology.Router, was, now icmpext.Interface) {
	for _, f := range []struct{ name, was, now string }{
		{"address", addressText(was), addressText(now)},
		{"index", numberText(was.Index), numberText(now.Index)},
		{"MTU", numberText(was.MTU), numberText(now.MTU)},
	} {
		if f.was != "" && f.now != "" && f.was != f.now {
			c.changed(r, Interface, cmp.Or(identity.InterfaceLabel(now), "an interface")+" has "+f.name, f.was, f.now)
		}
	}
}
