package responder

import (
	"bytes"
	"errors"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
)

const (
	errDamaged     Refusal = "probe_damaged"
	errSource      Refusal = "probe_source_not_unicast"
	errDestination Refusal = "probe_destination_not_unicast"
	errInterface   Refusal = "probe_interface_refused"
	errLocalBit    Refusal = "probe_l_bit_refused"
	errQuery       Refusal = "probe_query_refused"
)

func (r *Responder) answerProbe(t *Taken) (Reply, error) {
	p, ok := icmpext.ParsePacket(t.Bytes)
	if !ok || p.Length > len(t.Bytes) || !intact(&p) {
		return Reply{}, errDamaged
	}
	var request icmpext.ProbeRequest
	err := request.Parse(icmpext.FamilyOf(p.Source), p.Payload)
	if err != nil && !errors.Is(err, icmpext.ErrUnreadable) {
		return Reply{}, errDamaged
	}
	arrival := r.State.Links[t.Arrival]
	if refusal := r.admit(&p, &request, arrival); refusal != nil {
		return Reply{}, refusal
	}
	answer := icmpext.ProbeReply{Family: request.Family, ID: request.ID, Sequence: request.Sequence, Echo: p.Payload[8:]}
	switch {
	case err != nil:
		answer.Code = icmpext.MalformedQuery
	case request.Local:
		r.ownInterface(&answer, &request.Interface, arrival.VRF)
	default:
		if err := r.neighbor(&answer, &request.Interface, arrival.VRF); err != nil {
			return Reply{}, err
		}
	}
	r.buffer = answer.Append(r.buffer[:0])
	reply := Reply{Message: r.buffer, Source: p.Destination, Destination: p.Source, Link: arrival.VRF, Extended: true}
	if p.Source.IsLinkLocalUnicast() || p.Destination.IsLinkLocalUnicast() {
		reply.Link = t.Arrival
	}
	return reply, nil
}

// intact checks the ICMP checksum, which the kernel has not reached yet.
func intact(p *icmpext.Packet) bool {
	if p.Source.Is4() {
		return icmpext.Checksum(p.Payload) == 0
	}
	return icmpext.PseudoChecksum(p.Source, p.Destination, p.Protocol, p.Payload) == 0
}

// admit applies the discard rules of section 4.
func (r *Responder) admit(p *icmpext.Packet, request *icmpext.ProbeRequest, arrival *netstate.Link) error {
	config := &r.Policy.Probe
	switch {
	case !p.Source.IsGlobalUnicast() && !p.Source.IsLinkLocalUnicast() && !p.Source.IsLoopback():
		return errSource
	case !config.Enabled || arrival == nil || !config.Interfaces.Match(arrival.Name):
		return errInterface
	case !r.State.Owns(arrival.VRF, p.Destination):
		return errDestination
	case !config.AllowsLocal(p.Source, request.Local):
		return errLocalBit
	case !config.AllowsQuery(p.Source, request.Interface.Query):
		return errQuery
	}
	return nil
}

// identified returns the links, of any VRF, that a request may mean.
func (r *Responder) identified(id *icmpext.Identification) []*netstate.Link {
	switch {
	case id.Query == icmpext.ByName:
		return r.State.WithName(id.Name)
	case id.Query == icmpext.ByIndex:
		return []*netstate.Link{r.State.Links[id.Index]}
	case id.MAC() != nil:
		return r.State.WithMAC(id.MAC())
	}
	return r.State.WithAddress(id.IP())
}

func (r *Responder) ownInterface(answer *icmpext.ProbeReply, id *icmpext.Identification, vrf uint32) {
	matches := 0
	for _, l := range r.identified(id) {
		if l != nil && l.VRF == vrf {
			matches++
			answer.Active = l.Running
			answer.IPv4 = slices.ContainsFunc(l.Addresses, netstate.Address.Is4)
			answer.IPv6 = slices.ContainsFunc(l.Addresses, netstate.Address.Is6)
		}
	}
	answer.Code = codeFor(matches, icmpext.NoSuchInterface)
}

func (r *Responder) neighbor(answer *icmpext.ProbeReply, id *icmpext.Identification, vrf uint32) error {
	all, err := r.Routes.Neighbors()
	matches := 0
	for _, n := range all {
		named := n.Address == id.IP() || id.MAC() != nil && bytes.Equal(n.MAC, id.MAC())
		if l := r.State.Links[n.Link]; named && l != nil && l.VRF == vrf {
			matches++
			answer.State = n.State
		}
	}
	answer.Code = codeFor(matches, icmpext.NoSuchTableEntry)
	return err
}

func codeFor(matches int, none icmpext.ProbeCode) icmpext.ProbeCode {
	switch matches {
	case 0:
		return none
	case 1:
		return icmpext.NoError
	}
	return icmpext.MultipleInterfaces
}
