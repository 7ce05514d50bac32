package report

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// The words in this file are escaped, and shared by CSV, DOT and HTML.

// object is one extension object, as a row of a table.
type object struct{ Role, Name, Address, Index, MTU, Rest string }

func (o object) String() string {
	return join(" ", o.Role, o.Name, o.Address, prefixed("index ", o.Index), prefixed("mtu ", o.MTU), o.Rest)
}

var roles = [...]string{"incoming", "incoming sub", "outgoing", "outgoing sub", "next hop"}

func inRoles(r *icmpext.Router) [len(roles)]*icmpext.Interface {
	return [...]*icmpext.Interface{&r.Incoming, &r.IncomingSub, &r.Outgoing, &r.OutgoingSub, &r.NextHop}
}

func interfaceObject(role string, i icmpext.Interface) object {
	return object{Role: role, Name: Escape(i.Name.String()), Address: address(i.Address), Index: number("", i.Index), MTU: number("", i.MTU)}
}

func memberObject(m icmpext.Member) object {
	o := interfaceObject(fmt.Sprint("path ", m.Sequence), m.Interface)
	if o.Rest = prefixed("via ", address(m.NextHop)); m.State != 0 {
		o.Rest = join(" ", o.Rest, m.State.String())
	}
	return o
}

func labelText(l icmpext.Label) string {
	text := fmt.Sprintf("label %d tc %d ttl %d", l.Label, l.TrafficClass, l.TTL)
	if l.Bottom {
		text += " bottom"
	}
	return text
}

func pointerText(pointer uint32) string {
	return fmt.Sprintf("%d: the headers pass the router's limit at this byte", pointer)
}

// withoutColumns returns the objects that CSV has no column for.
func withoutColumns(e *icmpext.Extensions) []icmpext.Object {
	if e.Pointer == 0 {
		return e.Unknown
	}
	return append(slices.Clip(e.Unknown), icmpext.Object{Class: 4, CType: 1, Payload: binary.BigEndian.AppendUint32(nil, e.Pointer)})
}

func unknownText(o icmpext.Object) string {
	return join(" ", fmt.Sprintf("class %d type %d", o.Class, o.CType), fmt.Sprintf("%x", []byte(o.Payload)))
}

func rewriteText(r trace.Rewrite) string {
	var parts []string
	if r.Source.IsValid() {
		parts = append(parts, "source "+Escape(r.Source.String()))
	}
	if r.Destination.IsValid() {
		parts = append(parts, "destination "+Escape(r.Destination.String()))
	}
	if r.Checksum {
		parts = append(parts, "another checksum")
	}
	if r.DSCP != (trace.DSCPChange{}) {
		parts = append(parts, fmt.Sprintf("DSCP %d in place of %d", r.DSCP.Quoted, r.DSCP.Sent))
	}
	return strings.Join(parts, ", ")
}

func routerObjects(prefix string, r icmpext.Router) (all []object) {
	if r.Node != (icmpext.Node{}) {
		all = append(all, interfaceObject(prefix+"node", icmpext.Interface{Name: r.Node.Name, Address: r.Node.Address}))
	}
	for i, in := range inRoles(&r) {
		if !in.IsZero() {
			all = append(all, interfaceObject(prefix+roles[i], *in))
		}
	}
	for _, l := range r.MPLS {
		all = append(all, object{Role: prefix + "MPLS", Rest: labelText(l)})
	}
	return all
}

func replyObjects(r trace.Responder) []object {
	e := r.Extensions
	all := routerObjects("", e.Router)
	if !e.Multipath.IsZero() {
		all = append(all, object{Role: "multipath", Rest: count(int(e.Multipath.Total), "path", "parallel paths")})
	}
	for _, m := range e.Multipath.Members {
		all = append(all, memberObject(m))
	}
	all = append(all, routerObjects("underlay ", e.Underlay)...)
	if e.Pointer != 0 {
		all = append(all, object{Role: "pointer", Rest: pointerText(e.Pointer)})
	}
	for _, o := range e.Unknown {
		all = append(all, object{Role: "object", Rest: unknownText(o)})
	}
	if text := rewriteText(r.Rewritten); text != "" {
		all = append(all, object{Role: "quoted with", Rest: text})
	}
	if r.Unreadable != "" {
		all = append(all, object{Role: "unreadable", Rest: Escape(r.Unreadable)})
	}
	return all
}

// objectsOf lists every object that a router sent. One that an earlier reply
// held too is left out; a label that repeats within a stack is not.
func objectsOf(r *topology.Router) (all []object) {
	seen := map[object]bool{}
	for _, reply := range r.Replies {
		fresh := slices.DeleteFunc(replyObjects(reply), func(o object) bool { return seen[o] })
		for _, o := range fresh {
			seen[o] = true
		}
		all = append(all, fresh...)
	}
	return all
}

// dnsName returns the first name that DNS gave for a router's addresses.
func dnsName(r *topology.Router) string {
	for _, reply := range r.Replies {
		if reply.Name != "" {
			return Escape(reply.Name)
		}
	}
	return ""
}

// origin says whose a router's address is, and where.
func origin(r trace.Responder) string {
	return Escape(join(" · ", join(" ", r.AS.String(), r.AS.Name), r.Place.String()))
}

// stopMark is the mark of the first reply with which a router ended a path short of the target.
func stopMark(r *topology.Router, target trace.Target) string {
	for _, reply := range r.Replies {
		if m := mark(reply, target.Address); m != "" {
			return m + " " + reply.Describe()
		}
	}
	return ""
}

// linkText says how a link leaves, and where it leads.
func linkText(m *topology.Map, l trace.Link) string {
	end := deadEnd(l).text
	if to := m.Router(l.To); to != nil {
		end = silentStretch(silentHops(m, l)) + Escape(to.Label())
	}
	return join(" ", shortName(l.Outgoing), prefixed("via ", address(l.NextHop)), "to", end, shortName(l.Incoming))
}

func silentHops(m *topology.Map, l trace.Link) int {
	if to := m.Router(l.To); to != nil {
		return max(to.TTL-m.Router(l.From).TTL-1, 0)
	}
	return 0
}

// join leaves out the empty parts.
func join(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), separator)
}

func prefixed(prefix, s string) string {
	if s == "" {
		return ""
	}
	return prefix + s
}

func each[T any](items []T, text func(T) string) []string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = text(item)
	}
	return texts
}

func millis(ms float64) string { return strconv.FormatFloat(ms, 'f', -1, 64) }
