package responder

import (
	"cmp"
	"errors"
	"hash/maphash"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// maxPage is more members than any reply has room for.
const maxPage = 92

// pages remembers where the next reply to each trace resumes a wide group.
// Its size is fixed: traces that collide only see some members twice.
type pages struct {
	slots [1024]int
	now   *int
}

// listPaths adds a member for each interface of the route, starting where the
// last reply to this trace stopped.
func (r *Responder) listPaths(rule *policy.Rule, route *netstate.Route) {
	if rule.Reveal&policy.Multipath == 0 || route == nil || len(route.Paths) == 0 {
		return
	}
	// IPv6 look-ups give the paths in a changing order.
	slices.SortFunc(route.Paths, func(a, b netstate.Path) int { return cmp.Compare(a.Link, b.Link) })
	paths, p := r.paths[:0], &r.query.Packet
	for _, path := range route.Paths {
		path.Gateway = r.neighborOn(&path)
		if path.Encapsulated {
			return // the real paths are those of the outer packet
		}
		if last := len(paths) - 1; last < 0 || paths[last].Link != path.Link {
			paths = append(paths, path)
		} else if paths[last].Gateway != path.Gateway {
			paths[last].Gateway = netip.Addr{} // one object an interface, so it cannot name them
		}
	}
	r.paths = paths
	slot := maphash.Comparable(seed, [2][16]byte{p.Source.As16(), p.Destination.As16()})
	r.pages.now = &r.pages.slots[slot%uint64(len(r.pages.slots))]
	list := &r.message.Extensions.Multipath
	list.Total = uint16(len(paths))
	for i := range min(len(paths), maxPage) {
		at := (*r.pages.now + i) % len(paths)
		list.Members = append(list.Members, r.member(rule, uint16(at+1), paths[at]))
	}
}

func (r *Responder) member(rule *policy.Rule, sequence uint16, path netstate.Path) icmpext.Member {
	m := icmpext.Member{Sequence: sequence}
	if hides(rule, r.State.Links[path.Link]) { // it still counts, or a tracer would think that it had seen every path
		return m
	}
	if link := r.State.Links[path.Link]; link != nil && rule.Reveal&policy.Outgoing != 0 {
		m.Interface = conceal(describe(link, cmp.Or(path.Gateway, r.query.Packet.Destination)), rule.Fields)
	}
	if rule.Reveal&policy.NextHop != 0 && rule.Fields&policy.Address != 0 {
		m.NextHop = path.Gateway
	}
	if rule.Reveal&policy.NeighborState != 0 && path.Gateway.IsValid() {
		m.State = r.Routes.Neighbor(path.Link, path.Gateway).State
	}
	return m
}

// quoteLength reads the encoded message's length field, which is zero unless it
// has objects. Each family sets one of the two bytes.
func (r *Responder) quoteLength() int { return int(r.buffer[4])*8 + int(r.buffer[5])*4 }

// encode writes the message with as many members as fit.
func (r *Responder) encode() (err error) {
	list, whole := &r.message.Extensions.Multipath, r.message.Quote
	defer func() { r.message.Quote = whole }()
	needed := r.cutQuote()
	for {
		r.buffer, err = r.message.Append(r.buffer[:0], r.Policy.Wire)
		if len(list.Members) == 0 || !errors.Is(err, icmpext.ErrTooLong) && (err != nil || r.quoteLength() >= needed) {
			break
		}
		list.Members = list.Members[:len(list.Members)-1]
	}
	if n := len(list.Members); n > 0 && n < int(list.Total) {
		*r.pages.now = (*r.pages.now + n) % int(list.Total)
	}
	return err
}
