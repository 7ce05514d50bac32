package locate

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/fabric"
	"github.com/whichhop/whichhop/internal/probing/search"
	"github.com/whichhop/whichhop/trace"
)

const schemaVersion = 1

func (r *run) result() Result {
	found := r.Outcome()
	result := Result{
		Schema: schemaVersion, Targets: r.targets, Protocol: r.kind.protocol, Port: r.kind.port,
		Started: r.started.UTC().Truncate(time.Millisecond), Seconds: r.prober.Main().Now().Sub(r.started).Round(time.Millisecond).Seconds(),
		ProbesSent: r.abandoned + r.ProbesSent(), Flows: found.Flows, LeastLossPercent: found.LeastLossPercent,
		Faults: []Fault{}, Notes: append(r.notesOnProbes(found), found.Notes...), Links: []Link{},
	}
	result.Source.Address, result.Source.Name = r.Source()
	links, order := describeLinks(found, result.Source)
	for _, f := range found.Faults {
		result.Faults = append(result.Faults, describeFault(f, links))
	}
	for _, link := range order {
		result.Links = append(result.Links, links[link])
	}
	for _, silence := range r.Silent() {
		result.Silent = append(result.Silent, silence.Target)
	}
	if result.Silent != nil && r.prober.Err() == nil {
		found.Obstacle = r.silence()
	}
	result.Conclusive, result.Summary = found.Obstacle == "", summary(found)
	return result
}

func describeFault(f search.Fault, links []Link) Fault {
	described := Fault{
		Kind: Kind(f.Kind), Direction: Direction(f.Direction), Message: f.Message, SourcePorts: f.SourcePorts, Target: f.Target,
		LossPercent: fabric.RoundPercent(f.Loss.Rate), LossInterval: [2]float64{fabric.RoundPercent(f.Loss.Low), fabric.RoundPercent(f.Loss.High)},
		Sent: f.Loss.Sent, Lost: f.Loss.Lost, MTU: f.MTU, DelayMillis: f.DelayMillis,
	}
	for _, link := range f.Culprit.Links {
		described.Links = append(described.Links, links[link])
	}
	return described
}

// describeLinks returns the fabric's, and the order to list them in.
func describeLinks(found search.Outcome, source trace.Source) (links []Link, order []int) {
	for i := range found.Links {
		order = append(order, i)
	}
	slices.SortFunc(order, found.CompareLinks)
	ids := map[int]string{}
	node := func(index int, address netip.Addr) Node {
		n := found.Nodes[index]
		if ids[index] == "" {
			ids[index] = fmt.Sprint("n", len(ids))
		}
		described := Node{ID: ids[index], TTL: n.TTL, Name: n.Node.Name.String(), Address: address, Underlay: n.InTunnel()}
		if n.InTunnel() {
			described.Name = n.Underlay.Name.String()
		} else if n.Role == fabric.Source {
			described.Name, described.Address = source.Name, source.Address
		}
		return described
	}
	links = make([]Link, len(found.Links))
	for _, i := range order {
		l, standing := &found.Links[i], found.Standings[i]
		links[i] = Link{
			Label: found.Label(i), From: node(l.From, l.FromAddress), Outgoing: l.Outgoing, OutgoingSub: l.OutgoingSub, NextHop: l.NextHop,
			Incoming: l.Incoming, IncomingSub: l.IncomingSub, Sent: standing.Sent, Lost: standing.Lost, State: State(standing.State),
		}
		if l.ToAddress.IsValid() || found.Nodes[l.To].InTunnel() {
			links[i].To = node(l.To, l.ToAddress)
		}
	}
	return links, order
}

// silence says which targets answer nothing.
func (r *run) silence() string {
	silent := r.Silent()
	first := r.targets[slices.IndexFunc(r.targets, func(t trace.Target) bool { return t.Address == silent[0].Target })]
	name := cmp.Or(first.Name, first.Address.String())
	who := name + " answers"
	if len(silent) > 1 {
		who = fmt.Sprintf("%s and %s answer", name, fabric.Plural(len(silent)-1, "more host"))
	}
	tried := strings.Join(r.tried, ", ")
	if len(silent) < len(r.targets) {
		tried = r.kind.String()
	}
	text := fmt.Sprintf("%s nothing (tried %s)", who, tried)
	if refusal := silent[0].Refusal; refusal != nil {
		text += fmt.Sprintf(", and %s reports %s", evidence.Identity(refusal).Label(), refusal.Reason())
	}
	return text + `: "whichhop trace" shows how far probes get`
}

// summary says what is known of the links that no fault names.
func summary(found search.Outcome) string {
	counts := map[search.State]int{}
	for _, l := range found.Standings {
		counts[l.State]++
	}
	sound, undecided := counts[search.Sound], counts[search.Undecided]
	under := fmt.Sprintf("under %v%%", found.LeastLossPercent)
	lose := "each lose " + under
	if sound == 1 {
		lose = "loses " + under
	}
	soundLinks := fabric.Plural(sound, "link")
	switch {
	case found.Obstacle != "":
		text := "could not tell"
		if len(found.Faults) > 0 {
			text += " whether there are other faults"
		}
		text += ": " + found.Obstacle
		if sound > 0 {
			text += fmt.Sprintf(". Of the %s seen, %d %s", fabric.Plural(len(found.Links), "link"), sound, lose)
		}
		return text
	case len(found.Faults) == 0:
		return strings.Join(append([]string{fmt.Sprintf("no fault: %s covered, and each loses %s", soundLinks, under)}, found.AlsoShown...), "; ")
	case sound+undecided == 0:
		return "there is no other link"
	case sound == 0:
		return fmt.Sprintf("%s could not be judged, since all their flows suffer from the above", fabric.Plural(undecided, "other link"))
	}
	text := soundLinks + " " + lose
	if counts[search.Faulty] == 0 {
		text = "on the way there, " + text
	} else if undecided == 0 {
		text = "the other " + text
	}
	if undecided > 0 {
		text += fmt.Sprintf("; %d more could not be judged, since all their flows suffer from the above", undecided)
	}
	return text
}

// notesOnProbes says why the kind of probe was chosen, and what it costs.
func (r *run) notesOnProbes(found search.Outcome) (notes []string) {
	if len(r.Silent()) == len(r.targets) {
		if r.unprivileged {
			notes = append(notes, "TCP was not tried, since it needs root or CAP_NET_RAW")
		}
		return notes
	}
	if found.OpenPort {
		notes = append(notes, fmt.Sprintf("port %d is open, so each probe made a half-open connection, which this host reset at once", r.kind.port))
	}
	switch {
	case found.TargetPace > 0:
		notes = append(notes, fmt.Sprintf("the target limits its answers to %s, so it was sent only %s a second", r.kind, fabric.Plural(found.TargetPace, "probe")))
		if r.unprivileged {
			notes = append(notes, "as root or with CAP_NET_RAW, the probes would be TCP, which hosts seldom limit; -I measures one path without that")
		}
	case !found.Measured:
	case r.unprivileged:
		notes = append(notes, fmt.Sprintf("chose %s, since TCP needs root or CAP_NET_RAW; that cost nothing, as the target does not limit its answers", r.kind))
	case r.o.Protocol == "":
		notes = append(notes, fmt.Sprintf("chose %s, which the target answers without limit", r.kind))
	}
	if r.kind.protocol == trace.ICMP {
		notes = append(notes, "few routers spread ICMP over their paths, so TCP and UDP may take links that were not covered")
	}
	return notes
}
