package netstate

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

const (
	// searchTime is the most processor time that one search may take, and restFactor
	// how many times as long the next one must wait. Short searches may come in a burst.
	searchTime  = 50 * time.Millisecond
	restFactor  = 10
	searchBurst = 500 * time.Millisecond

	maxWideRoutes = 256
)

var errTooWide = errors.New("the route has too many paths to be read now")

// wideRoutes finds the routes that have too many paths for the kernel's answer
// to a look-up, from about 128. Only a dump has room for them.
type wideRoutes struct {
	// changes is a socket that hears of every change of a route, or -1 before the first wide one.
	changes   int
	known     map[wideKey]Route
	restUntil time.Time
}

type wideKey struct {
	table       uint32
	destination netip.Addr
}

// getWide asks for one path, which tells the table and a link to narrow the dump down by.
func (r *Routes) getWide(q *Query, route *Route) (err error) {
	var flags uint32
	if q.Packet.Destination.Is4() {
		flags = unix.RTM_F_LOOKUP_TABLE
	}
	r.request = q.marshal(r.request, flags)
	_, body, err := r.ask()
	if err == nil {
		_, err = route.parse(body)
	}
	if err != nil || len(route.Paths) != 1 {
		return errors.Join(errTooWide, err)
	}
	one := route.Paths[0]
	found, err := r.wide.find(wideKey{nlattr.Uint32(nlattr.Find(body[unix.SizeofRtMsg:], unix.RTA_TABLE)), q.Packet.Destination}, body[0], one.Link)
	if err != nil || !slices.Contains(found.Paths, one) {
		return errors.Join(errTooWide, err)
	}
	*route = Route{append(route.Paths[:0], found.Paths...), found.Source, found.Offloaded}
	return nil
}

func (w *wideRoutes) find(key wideKey, family byte, link uint32) (route Route, err error) {
	if w.changes < 0 {
		if w.changes, err = nlattr.Open(unix.NETLINK_ROUTE, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE); err != nil {
			return route, err
		}
	}
	if nlattr.Drain(w.changes) || w.known == nil || len(w.known) >= maxWideRoutes {
		w.known = map[wideKey]Route{}
	}
	if route, known := w.known[key]; known {
		return route, nil
	}
	now, begun := time.Now(), processorTime()
	if w.restUntil.Sub(now) > searchBurst {
		return route, errTooWide
	}
	route, err = searchTable(key, family, link, begun+searchTime)
	w.restUntil = now.Add(max(0, w.restUntil.Sub(now)) + restFactor*(processorTime()-begun))
	if err == nil {
		w.known[key] = route
	}
	return route, err
}

// searchTable returns the best route for the destination among those that use a link.
func searchTable(key wideKey, family byte, link uint32, deadline time.Duration) (best Route, err error) {
	request := append([]byte{family}, make([]byte, unix.SizeofRtMsg-1)...)
	request = nlattr.AppendUint32(nlattr.AppendUint32(request, unix.RTA_TABLE, key.table), unix.RTA_OIF, link)
	bestBits, bestMetric, count := -1, uint32(0), 0
	err = nlattr.Dump(unix.NETLINK_ROUTE, unix.RTM_GETROUTE, request, func(_ uint16, body []byte) error {
		if count++; count%256 == 0 && processorTime() > deadline {
			return errTooWide
		}
		b, bits, bySource, byTOS := body[unix.SizeofRtMsg:], int(body[1]), body[2] != 0, body[3] != 0
		start, _ := netip.AddrFromSlice(nlattr.Find(b, unix.RTA_DST))
		metric := nlattr.Uint32(nlattr.Find(b, unix.RTA_PRIORITY))
		switch {
		case bits > 0 && !netip.PrefixFrom(start, bits).Contains(key.destination):
		case bySource || byTOS: // the destination alone does not decide
			return errTooWide
		case bits > bestBits || bits == bestBits && metric < bestMetric:
			bestBits, bestMetric = bits, metric
			_, err := best.parse(body)
			return err
		}
		return nil
	})
	return best, err
}

// processorTime is the daemon's own, so that a busy router alone ends no search.
func processorTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t) // every Linux has that clock
	return time.Duration(t.Nano())
}
