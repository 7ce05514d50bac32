// Package hopinfo finds the name, the AS and the place of a hop's address,
// without letting a slow resolver hold anything up.
package hopinfo

import (
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/internal/lookup/hostname"
	"github.com/whichhop/whichhop/trace"
)

// timeout is what each kind of look-up in DNS gets.
const timeout = 2 * time.Second

// Finder says where to look. The zero value finds nothing. It keeps no state, so
// any number of look-ups may run at once.
type Finder struct {
	// Names asks DNS for the names of responders that did not name themselves.
	Names bool
	// Cymru asks Team Cymru's DNS service for an AS that no database has.
	Cymru     bool
	Databases Databases
}

// Start begins the look-ups for a responder. The function returned, to be called
// once, waits for them and returns the responder with what was found. It waits
// for two seconds at most, counted from Start, and never past the end of ctx.
func (f Finder) Start(ctx context.Context, r trace.Responder) func() trace.Responder {
	routed := innerAddress(r.Address)
	r.AS, r.Place = f.Databases.find(routed)
	name, as := func() string { return r.Name }, func() trace.AS { return r.AS }
	if f.Names && r.Extensions.Node.Name.IsZero() {
		name = hostname.Reverse{Lookup: net.DefaultResolver.LookupAddr, Timeout: timeout}.Start(ctx, r.Address)
	}
	if f.Cymru && r.AS.Number == 0 && routed.IsGlobalUnicast() {
		as = startCymru(ctx, routed)
	}
	return func() trace.Responder {
		r.Name, r.AS = name(), as()
		return r
	}
}

// nat64 is the well-known prefix of RFC 6052. Any other may hold its IPv4 address
// at one of six places, so it cannot be read.
var nat64 = netip.MustParsePrefix("64:ff9b::/96")

// innerAddress returns the IPv4 address inside that of a hop behind NAT64, or of a
// router that answers from a mapped one, as in 6PE. It leaves others as they are.
func innerAddress(a netip.Addr) netip.Addr {
	if nat64.Contains(a) {
		return netip.AddrFrom4([4]byte(a.AsSlice()[12:]))
	}
	return a.Unmap()
}
