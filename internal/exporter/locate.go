package exporter

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/identity"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// maxLinkSeries takes the place of maxSeries for the metrics that every link has.
const maxLinkSeries = 2048

// search ends by itself before ctx does, since only a run that was not cut short can be conclusive.
func search(ctx context.Context, target trace.Target, o locate.Options, metrics page) (outcome, error) {
	deadline, _ := ctx.Deadline()
	o.Time = max(time.Until(deadline)-margin, time.Second)
	result, err := locate.Run(ctx, []trace.Target{target}, o)
	ended := outcomeOf(ctx, err)
	if ended != localFailure {
		metrics.located(result)
	}
	return ended, err
}

var linkLabels = []string{"ttl", "from", "outgoing", "to", "incoming"}

func labelsOf(l locate.Link) []string {
	end := func(n locate.Node) string {
		if n.Name == "" && n.Address.IsValid() {
			return n.Address.String()
		}
		return n.Name
	}
	port := func(through, member icmpext.Interface) string {
		if through.IsZero() || member.IsZero() {
			return identity.InterfaceLabel(cmp.Or(through, member))
		}
		return identity.InterfaceLabel(through) + "/" + identity.InterfaceLabel(member)
	}
	to := l.To
	if l.Incoming.IsZero() && l.Outgoing.IsZero() && to.Address.IsValid() { // only the address tells parallel links apart
		to.Name = ""
	}
	to.Address = cmp.Or(to.Address, l.NextHop)
	return []string{strconv.Itoa(l.From.TTL), end(l.From), port(l.Outgoing, l.OutgoingSub), end(to), port(l.Incoming, l.IncomingSub)}
}

func (p page) located(r locate.Result) {
	p.probed(len(r.Silent) == 0, r.ProbesSent)
	p.gauge("whichhop_locate_conclusive", "Whether the search came to its end. If not, there may be faults that it did not find.")(flag(r.Conclusive))
	sent := p.gaugeOf(maxLinkSeries, "whichhop_locate_link_packets_sent", "Probes sent on the flows that cross this link.", linkLabels...)
	lost := p.gaugeOf(maxLinkSeries, "whichhop_locate_link_packets_lost", "Those of them that were lost, on this link or elsewhere.", linkLabels...)
	states := map[locate.State]float64{}
	for _, l := range r.Links {
		states[l.State]++
		sent(float64(l.Sent), labelsOf(l)...)
		lost(float64(l.Lost), labelsOf(l)...)
	}
	links := p.gauge("whichhop_locate_links", "Links that were met, by the verdict on them.", "state")
	for _, state := range []locate.State{locate.Sound, locate.Faulty, locate.Undecided} {
		links(states[state], string(state))
	}
	p.faults(r.Faults)
}

func (p page) faults(faults []locate.Fault) {
	labels := slices.Concat([]string{"kind", "direction"}, linkLabels)
	suspects := p.gauge("whichhop_locate_fault_links", "A link that a fault names. The value is how many links it names: at 1, this is the one.", labels...)
	loss := p.gauge("whichhop_locate_fault_loss_ratio", "The share of packets that a fault loses.", labels...)
	mtu := p.gauge("whichhop_locate_fault_mtu_bytes", "The largest packet that a fault lets pass.", labels...)
	delay := p.gauge("whichhop_locate_fault_delay_seconds", "What a fault adds to a round trip.", labels...)
	counts := map[locate.Kind]float64{}
	for _, f := range faults {
		counts[f.Kind]++
		places := [][]string{make([]string, len(linkLabels))} // a fault that no link is known for has one series too
		for i, l := range f.Links {
			places = append(places[:i], labelsOf(l))
		}
		for _, place := range places {
			values := slices.Concat([]string{string(f.Kind), string(f.Direction)}, place)
			suspects(float64(len(f.Links)), values...)
			switch {
			case f.Lost > 0:
				loss(f.LossPercent/100, values...)
			case f.MTU > 0:
				mtu(float64(f.MTU), values...)
			case f.Kind == locate.Delay:
				delay(f.DelayMillis/1000, values...)
			}
		}
	}
	found := p.gauge("whichhop_locate_faults", "Faults that were found, by kind.", "kind")
	for _, kind := range []locate.Kind{locate.Loss, locate.BlackHole, locate.MTU, locate.Delay} {
		found(counts[kind], string(kind))
	}
}
