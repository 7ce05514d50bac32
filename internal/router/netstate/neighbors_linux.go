package netstate

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// neighborStates lacks the entries that resolve nothing, such as multicast ones.
var neighborStates = map[int]icmpext.State{
	unix.NUD_INCOMPLETE: icmpext.StateIncomplete,
	unix.NUD_REACHABLE:  icmpext.StateReachable,
	unix.NUD_PERMANENT:  icmpext.StateReachable,
	unix.NUD_STALE:      icmpext.StateStale,
	unix.NUD_DELAY:      icmpext.StateDelay,
	unix.NUD_PROBE:      icmpext.StateProbe,
	unix.NUD_FAILED:     icmpext.StateFailed,
}

// Neighbor returns one entry, whose state is zero if there is none. Its MAC is
// valid until the next look-up.
func (r *Routes) Neighbor(link uint32, address netip.Addr) Neighbor {
	n := Neighbor{Link: link, Address: address}
	family := byte(unix.AF_INET6)
	if address.Is4() {
		family = unix.AF_INET
	}
	b := append(nlattr.Begin(r.request, unix.RTM_GETNEIGH, unix.NLM_F_REQUEST), family, 0, 0, 0)
	b = append(native.AppendUint32(b, link), 0, 0, 0, 0)
	r.request = nlattr.End(appendAddress(b, unix.NDA_DST, address))
	kind, body, err := r.ask()
	if err != nil || kind != unix.RTM_NEWNEIGH || len(body) < unix.SizeofNdMsg {
		return n
	}
	n.State = neighborStates[int(native.Uint16(body[8:]))]
	for kind, v, rest := nlattr.Next(body[unix.SizeofNdMsg:]); v != nil; kind, v, rest = nlattr.Next(rest) {
		if kind == unix.NDA_LLADDR {
			n.MAC = v
		}
	}
	return n
}

// Neighbors returns the ARP table and the neighbour cache.
func (r *Routes) Neighbors() ([]Neighbor, error) {
	entries, err := netlink.NeighList(0, netlink.FAMILY_ALL)
	var all []Neighbor
	for _, e := range entries {
		if address, ok := netip.AddrFromSlice(e.IP); ok && neighborStates[e.State] != 0 {
			all = append(all, Neighbor{uint32(e.LinkIndex), address.Unmap(), e.HardwareAddr, neighborStates[e.State]})
		}
	}
	return all, err
}
