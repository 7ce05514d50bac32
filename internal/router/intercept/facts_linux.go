package intercept

import (
	"maps"
	"math"
	"slices"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// facts is all that the rules need to know of the router's state.
type facts struct {
	forwarding4, forwarding6 []uint32
	vrfs, inVRF              []uint32
	tunnelPorts              []uint16
	bridges                  []bridge
	covered                  [][]uint32 // the links that each policy rule names
	leastMTU, ruleMarks      uint32
	hasTunnels, kernelRelays bool
	underlayInVRF            bool
	policyRouted             bool
	firewall                 Firewall
}

type bridge struct {
	index uint32
	mac   [6]byte // zero once the last port has gone
}

func factsOf(p *policy.Policy, s *netstate.State) facts {
	f := facts{
		vrfs: s.VRFs, policyRouted: s.PolicyRouted, hasTunnels: s.Tunnels != nil, leastMTU: math.MaxUint32, ruleMarks: s.RuleMarks,
		covered: make([][]uint32, len(p.Rules)),
	}
	for _, index := range slices.Sorted(maps.Keys(s.Links)) {
		if l := s.Links[index]; !l.IsVRF() && index != netstate.Loopback {
			f.addLink(l)
			f.underlayInVRF = f.underlayInVRF || l.Tunnel != nil && s.Links[l.Tunnel.Lower] != nil && s.Links[l.Tunnel.Lower].VRF != 0
			for i, r := range p.Rules {
				if (r.Interfaces != nil || r.VRFs != nil) && r.Covers(policy.Arrival{Interface: l.Name, VRF: s.NameOf(l.VRF)}) {
					f.covered[i] = append(f.covered[i], index)
				}
			}
		}
	}
	return f
}

func (f *facts) addLink(l *netstate.Link) {
	f.leastMTU = min(f.leastMTU, l.MTU)
	if l.VRF != 0 {
		f.inVRF = append(f.inVRF, l.Index)
	}
	if l.Forwards4 {
		f.forwarding4 = append(f.forwarding4, l.Index)
	}
	if l.Forwards6 {
		f.forwarding6 = append(f.forwarding6, l.Index)
	}
	if t := l.Tunnel; t != nil && t.Port != 0 && !slices.Contains(f.tunnelPorts, t.Port) {
		f.tunnelPorts = append(f.tunnelPorts, t.Port)
	}
	// The kernel has fallback devices, with no remote, for each module that is loaded.
	f.kernelRelays = f.kernelRelays || l.Tunnel != nil && l.Tunnel.Port == 0 && (l.Tunnel.Remote.IsValid() || l.Tunnel.External)
	if l.Bridged {
		b := bridge{index: l.Index}
		copy(b.mac[:], l.MAC)
		f.bridges = append(f.bridges, b)
	}
}
