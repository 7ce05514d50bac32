package intercept

import (
	"maps"
	"math"
	"slices"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// facts is the router's links, sorted as the rules need them.
type facts struct {
	links      []*netstate.Link    // by index, without the loopback and VRF devices
	forwarding map[string][]uint32 // by family
	inVRF      []uint32
	bridged    []*netstate.Link
	covered    [][]uint32 // the links that each policy rule names
	leastMTU   uint32
	hasMembers bool

	tunnelPorts                 []uint16
	aboveTunnels                []uint32
	kernelRelays, underlayInVRF bool
}

func factsOf(p *policy.Policy, s *netstate.State) *facts {
	f := &facts{forwarding: map[string][]uint32{}, leastMTU: math.MaxUint32, covered: make([][]uint32, len(p.Rules))}
	for _, index := range slices.Sorted(maps.Keys(s.Links)) {
		l := s.Links[index]
		if l.IsVRF() || index == netstate.Loopback {
			continue
		}
		f.addLink(l)
		if l.Tunnel != nil {
			f.addTunnel(l.Tunnel, s.Links[l.Tunnel.Lower])
		}
		for i, r := range p.Rules {
			if (r.Interfaces != nil || r.VRFs != nil) && r.Covers(policy.Arrival{Interface: l.Name, VRF: s.NameOf(l.VRF)}) {
				f.covered[i] = append(f.covered[i], index)
			}
		}
	}
	return f
}

func (f *facts) addLink(l *netstate.Link) {
	f.links = append(f.links, l)
	f.leastMTU = min(f.leastMTU, l.MTU)
	f.hasMembers = f.hasMembers || l.Bridged || l.Members != nil
	if l.VRF != 0 {
		f.inVRF = append(f.inVRF, l.Index)
	}
	if l.Forwards4 {
		f.forwarding[ipv4.name] = append(f.forwarding[ipv4.name], l.Index)
	}
	if l.Forwards6 {
		f.forwarding[ipv6.name] = append(f.forwarding[ipv6.name], l.Index)
	}
	if l.Bridged {
		f.bridged = append(f.bridged, l)
	}
	if l.AboveTunnel {
		f.aboveTunnels = append(f.aboveTunnels, l.Index)
	}
}

// addTunnel takes the link that the tunnel is bound to, or nil.
func (f *facts) addTunnel(t *netstate.Tunnel, lower *netstate.Link) {
	if t.Port != 0 && !slices.Contains(f.tunnelPorts, t.Port) {
		f.tunnelPorts = append(f.tunnelPorts, t.Port)
	}
	// The kernel has fallback devices, with no remote, for each module that is loaded.
	f.kernelRelays = f.kernelRelays || t.Port == 0 && (t.Remote.IsValid() || t.External)
	f.underlayInVRF = f.underlayInVRF || lower != nil && lower.VRF != 0
}
