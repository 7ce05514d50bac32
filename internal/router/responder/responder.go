// Package responder makes the reply to an expired packet, a PROBE request or an
// underlay error, and extends the kernel's errors, from the router's state and
// the policy. It does no I/O of its own.
package responder

import (
	"net/netip"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// Routes is the routing table. See [netstate.Routes].
type Routes interface {
	Forget(*netstate.State)
	Match(*netstate.Query) (*netstate.Route, error)
	Choose(*netstate.Query) (netstate.Path, bool)
	Pick(*netstate.Query) (netstate.Path, bool)
	InboundSource() bool
	ReflectsMark(to netip.Addr) bool
	Neighbor(link uint32, address netip.Addr) netstate.Neighbor
	Neighbors() ([]netstate.Neighbor, error)
}

// Bundles knows how bridges and bonds send.
type Bundles interface {
	// Member returns the one member that a packet for a MAC would leave a link by, or zero.
	Member(link uint32, mac, packet []byte) uint32
}

// Responder answers one packet at a time.
type Responder struct {
	Policy *policy.Policy
	// Host is the router, which may change between batches.
	*setup.Host
	Routes  Routes
	Bundles Bundles
	Remotes Remotes

	query          netstate.Query
	message, cause icmpext.Message
	buffer         []byte
	paths          []netstate.Path
	overlays       []uint32
	pages          pages
	cached         cachedObjects
	gateways       gateways
	sightings      sightings
	innerLimits    sourceLimits
	ports          [4]byte
	// sawOffload is set once any route has been found to be offloaded.
	sawOffload bool
}

// BeginBatch must be called after packets have been read, and before they are
// answered. No answer then rests on a look-up that is older than its packet.
func (r *Responder) BeginBatch() {
	r.Routes.Forget(r.State)
	r.gateways.batch++
	r.cached = cachedObjects{}
}

// Answer returns the reply, which is valid until the next call.
func (r *Responder) Answer(t *Taken) (Reply, error) {
	switch t.Kind {
	case Probe:
		return r.answerProbe(t)
	case Underlay:
		if r.State.TunnelsMoved {
			return Reply{}, errWhichTenant
		}
		return r.answerUnderlay(t)
	case Error:
		return r.replace(t)
	}
	return r.answerExpired(t)
}

func (r *Responder) vrfOf(link uint32) uint32 {
	if l := r.State.Links[link]; l != nil {
		return l.VRF
	}
	return 0
}

// linkIn returns an interface of a VRF, other than the VRF's own device, or nil.
func (r *Responder) linkIn(vrf, link uint32) *netstate.Link {
	if l := r.State.Links[link]; l != nil && l.VRF == vrf && !l.IsVRF() {
		return l
	}
	return nil
}

func (r *Responder) arrivalAt(link *netstate.Link, vrf uint32) (a policy.Arrival) {
	if link != nil {
		a.Interface = link.Name
	}
	a.VRF = r.State.NameOf(vrf)
	return a
}

// begin starts a Time Exceeded message.
func (r *Responder) begin(family icmpext.Family, quote []byte) {
	m := &r.message
	m.Family, m.Type, m.Code, m.Quote = family, family.TimeExceeded(), 0, quote
	m.Extensions.Reset()
}

// unreachable makes m Destination Unreachable, with the code of its family.
func unreachable(m *icmpext.Message, v4, v6 uint8) {
	if m.Type, m.Code = 3, v4; m.Family == icmpext.IPv6 {
		m.Type, m.Code = 1, v6
	}
}
