package saved

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"

	"github.com/whichhop/whichhop/trace"
)

const (
	schema = 1
	maxTTL = 255
	// These are several times what a trace can hold, and bound the work of printing one.
	maxProbes = 100_000
	maxItems  = 10_000
)

var nodeID = regexp.MustCompile(`^n[0-9]+$`)

// check refuses what no trace could have found, so that writers can trust a
// saved result as they do a fresh one.
func check(r *trace.Result, watch bool) error {
	switch {
	case r.Schema != schema, r.Hops == nil, !r.Target.Address.IsValid():
		return errors.New(`this is not a trace, which has "schema", "target" and "hops": ` + expected)
	case !slices.Contains([]trace.Protocol{trace.UDP, trace.ICMP, trace.TCP}, r.Protocol):
		return fmt.Errorf(`"protocol" is %+q: expected udp, icmp or tcp`, r.Protocol)
	case r.Reached && len(r.Hops) == 0:
		return errors.New(`"reached" is true, but there are no hops`)
	}
	if slices.ContainsFunc(r.Findings, func(f trace.Finding) bool { return f.Message == "" }) {
		return errors.New(`a finding has no "message"`)
	}
	last, probes, times, items := 0, 0, 0, len(r.Findings)
	for _, hop := range r.Hops {
		if hop.TTL <= last || hop.TTL > maxTTL {
			return fmt.Errorf(`a hop has "ttl" %d: expected rising numbers from 1 to %d`, hop.TTL, maxTTL)
		}
		if hop.Sent < 0 || hop.Sent > maxProbes-probes && !watch {
			return fmt.Errorf(`hop %d has "sent" %d: expected from 0 to %d in all`, hop.TTL, hop.Sent, maxProbes)
		}
		if slices.ContainsFunc(hop.Responders, addressless) || hop.TooBig != nil && addressless(*hop.TooBig) {
			return fmt.Errorf(`a responder of hop %d has no "address"`, hop.TTL)
		}
		for _, responder := range hop.Responders {
			if times += len(responder.RTTMillis); times > maxProbes {
				return fmt.Errorf("one trace is over the limit of %d round trips", maxProbes)
			}
		}
		last, probes, items = hop.TTL, probes+hop.Sent, items+len(hop.Responders)
	}
	if g := r.Graph; g != nil {
		items += len(g.Nodes) + len(g.Links)
	}
	if items > maxItems {
		return fmt.Errorf("one trace has %d responders, nodes, links and findings; the limit is %d", items, maxItems)
	}
	if r.Graph == nil {
		return nil
	}
	return checkGraph(r.Graph)
}

// checkTimes refuses a round trip of null, which would be read as 0 ms.
func checkTimes(raw []byte) error {
	var loose struct {
		Hops []struct {
			Responders []struct {
				Times []*float64 `json:"rtt_ms"`
			}
		}
	}
	if !bytes.Contains(raw, []byte("null")) {
		return nil
	}
	err := json.Unmarshal(raw, &loose)
	for _, hop := range loose.Hops {
		for _, r := range hop.Responders {
			if slices.Contains(r.Times, nil) {
				return errors.New(`"rtt_ms" holds null: expected only numbers`)
			}
		}
	}
	return err
}

func addressless(r trace.Responder) bool { return !r.Address.IsValid() }

func checkGraph(g *trace.Graph) error {
	ttls, last := map[string]int{}, 1
	for _, n := range g.Nodes {
		switch {
		case !nodeID.MatchString(n.ID) || ttls[n.ID] != 0:
			return fmt.Errorf(`a node has "id" %+q: expected one of its own, such as "n1"`, n.ID)
		case n.TTL < last || n.TTL > maxTTL:
			return fmt.Errorf(`node %s has "ttl" %d: expected nodes in order, from 1 to %d`, n.ID, n.TTL, maxTTL)
		case len(n.Addresses) == 0 || slices.Contains(n.Addresses, netip.Addr{}):
			return fmt.Errorf(`node %s lacks an address in "addresses"`, n.ID)
		}
		ttls[n.ID], last = n.TTL, n.TTL
	}
	for _, l := range g.Links {
		if ttls[l.From] == 0 || l.To != "" && ttls[l.To] <= ttls[l.From] {
			return fmt.Errorf("a link goes from %+q to %+q: expected a node of the graph, then a further one", l.From, l.To)
		}
	}
	return nil
}
