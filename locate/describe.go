package locate

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/whichhop/whichhop/internal/probing/evidence"
	"github.com/whichhop/whichhop/internal/probing/fabric"
	"github.com/whichhop/whichhop/trace"
)

const schemaVersion = 1

func (s *search) result() Result {
	v, first := s.view, s.asked[0]
	r := Result{
		Schema: schemaVersion, Protocol: s.kind.protocol, Port: s.kind.port, LeastLossPercent: s.o.LossPercent, Faults: []Fault{}, Links: []Link{},
		Started: s.past.started.UTC().Truncate(time.Millisecond), Source: trace.Source{Name: first.HostName(), Address: first.Source},
		Seconds: s.task.Now().Sub(s.past.started).Round(time.Millisecond).Seconds(), ProbesSent: s.probesSent(), Flows: len(v.flows),
	}
	for _, t := range s.asked {
		r.Targets = append(r.Targets, t.Target)
	}
	if s.unsteady != 0 {
		s.view = &view{Fabric: &fabric.Fabric{}}
	}
	findings := s.findings()
	links, order := s.links(findings)
	for _, f := range findings {
		r.Faults = append(r.Faults, s.fault(f, links))
	}
	for _, link := range order {
		r.Links = append(r.Links, links[link])
	}
	obstacle := s.obstacle()
	r.Conclusive, r.Notes = obstacle == "", s.notes()
	r.Summary = s.summary(r, obstacle)
	return r
}

// links returns the view's, and the order to list them in.
func (s *search) links(findings []finding) (links []Link, order []int) {
	v := s.view
	for i := range v.Links {
		order = append(order, i)
	}
	slices.SortFunc(order, v.CompareLinks)
	ids := map[int]string{}
	node := func(index int, address netip.Addr) Node {
		n := v.Nodes[index]
		if ids[index] == "" {
			ids[index] = fmt.Sprint("n", len(ids))
		}
		described := Node{ID: ids[index], TTL: n.TTL, Name: n.Node.Name.String(), Address: address, Underlay: n.InTunnel()}
		if n.InTunnel() {
			described.Name = n.Underlay.Name.String()
		} else if n.Role == fabric.Source {
			described.Name, described.Address = s.targets[0].HostName(), s.targets[0].Source
		}
		return described
	}
	links = make([]Link, len(v.Links))
	for _, i := range order {
		l := &v.Links[i]
		links[i] = Link{
			Label: v.Label(i), From: node(l.From, l.FromAddress), Outgoing: l.Outgoing, OutgoingSub: l.OutgoingSub, NextHop: l.NextHop,
			Incoming: l.Incoming, IncomingSub: l.IncomingSub, Sent: v.loss.Parts[i].Sent, Lost: v.loss.Parts[i].Lost, State: v.states[i],
		}
		if l.ToAddress.IsValid() || v.Nodes[l.To].InTunnel() {
			links[i].To = node(l.To, l.ToAddress)
		}
	}
	for _, f := range findings {
		for _, link := range f.culprit.Links {
			links[link].State = Faulty
		}
	}
	return links, order
}

// obstacle says why the run is not conclusive, or is empty.
func (s *search) obstacle() string {
	const faint = 0.1
	switch silent := s.silentTargets(); {
	case s.task.Err() != nil:
		return "the run was interrupted"
	case len(silent) > 0:
		return s.silence(silent)
	case s.unsteady != 0 && s.restarts == maxRestarts:
		return fmt.Sprintf("the paths kept changing at hop %d, so no flow stands for a link", s.unsteady)
	case s.unsteady != 0:
		return fmt.Sprintf("one flow takes several paths to hop %d, as when a router balances packet by packet, so no flow stands for a link", s.unsteady)
	case s.concluded && float64(s.unusable+s.unsent) <= faint*s.least()*float64(s.probesSent()):
		return ""
	case s.concluded:
		return "too many probes could not be sent, or drew replies that could not be read"
	case s.dropped > 0 && len(s.rounds) < 3:
		return "this host keeps dropping replies"
	case s.targetLimits:
		return fmt.Sprintf("time ran out, since the target answers only about %s a second", plural(int(math.Round(s.pace)), "probe"))
	case s.exhausted:
		return fmt.Sprintf("%s flows, the most that could be opened, were not enough", fabric.Count(len(s.flows)))
	case s.starved:
		return "time ran out, since the routers answer few probes: give a longer --time"
	}
	return "time ran out: give a longer --time, or a higher --rate or --loss"
}

func (s *search) silentTargets() []*target {
	return slices.DeleteFunc(slices.Clone(s.asked), func(t *target) bool { return slices.Contains(s.targets, t) })
}

func (s *search) silence(silent []*target) string {
	first := silent[0]
	who := cmp.Or(first.Name, first.Address.String()) + " answers"
	if len(silent) > 1 {
		who = fmt.Sprintf("%s and %s answer", cmp.Or(first.Name, first.Address.String()), plural(len(silent)-1, "more host"))
	}
	tried := strings.Join(s.past.tried, ", ")
	if len(s.targets) > 0 {
		tried = s.kind.String()
	}
	text := fmt.Sprintf("%s nothing (tried %s)", who, tried)
	if r := first.refusal; r != nil {
		text += fmt.Sprintf(", and %s reports %s", evidence.Identity(r).Label(), r.Reason())
	}
	return text + `: "whichhop trace" shows how far probes get`
}

// summary says what is known of the links that no fault names.
func (s *search) summary(r Result, obstacle string) string {
	counts := map[State]int{}
	for _, l := range r.Links {
		counts[l.State]++
	}
	sound, undecided := counts[Sound], counts[Undecided]
	under := fmt.Sprintf("under %v%%", s.o.LossPercent)
	if s.o.LossPercent > 100*s.least() {
		under = fmt.Sprintf("under %v%%", 100*s.least())
	}
	lose := func(n int) string {
		if n == 1 {
			return "loses " + under
		}
		return "each lose " + under
	}
	switch {
	case obstacle != "":
		text := "could not tell"
		if len(r.Faults) > 0 {
			text += " whether there are other faults"
		}
		if text += ": " + obstacle; sound > 0 {
			text += fmt.Sprintf(". Of the %s seen, %d %s", plural(len(r.Links), "link"), sound, lose(sound))
		}
		return text
	case len(r.Faults) == 0:
		return fmt.Sprintf("no fault: %s covered, and %s%s", plural(sound, "link"), strings.Replace(lose(sound), "each lose", "each loses", 1), s.otherChecks())
	case sound+undecided == 0:
		return "there is no other link"
	case sound == 0:
		return fmt.Sprintf("that hides whether %s more", plural(undecided, "link")+" lose a little")
	}
	text := "the other " + plural(sound, "link") + " " + lose(sound)
	if counts[Faulty] == 0 {
		text = "on the way there, " + plural(sound, "link") + " " + lose(sound)
	}
	if undecided > 0 {
		text = fmt.Sprintf("%s; %d more could not be judged, since all their flows suffer from the above", strings.TrimPrefix(text, "the other "), undecided)
	}
	return text
}

// otherChecks says what else an all-clear rules out.
func (s *search) otherChecks() string {
	v := s.view
	size, fastest := math.MaxInt, time.Duration(0)
	for _, f := range v.flows {
		if fastest = max(fastest, f.target.fastest); f.large.passed {
			size = min(size, f.largest())
		}
	}
	text := ""
	if size != math.MaxInt && len(s.sizes) == 0 {
		text = fmt.Sprintf("; packets of %s bytes pass", fabric.Count(size))
	}
	if slices.ContainsFunc(v.Forks, func(f fabric.Fork) bool { return f.Links > 1 }) {
		text += fmt.Sprintf("; no path is %v ms slower than another", math.Round(leastDelay(fastest).Seconds()*1e3))
	}
	return text
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fabric.Count(n) + " " + noun
}

func (s *search) notes() (notes []string) {
	v := s.view
	add := func(when bool, format string, args ...any) {
		if when {
			notes = append(notes, fmt.Sprintf(format, args...))
		}
	}
	if len(s.targets) == 0 {
		add(s.past.unprivileged, "TCP was not tried, since it needs root or CAP_NET_RAW")
		return notes
	}
	open := slices.ContainsFunc(s.targets, func(t *target) bool { return t.greeting.Reply.Accepted })
	add(open, "port %d is open, so each probe made a half-open connection, which this host reset at once", s.kind.port)
	add(!s.targetLimits && len(s.rounds) > 0 && !s.past.unprivileged && s.o.Protocol == "", "chose %s, which the target answers without limit", s.kind)
	add(s.targetLimits, "the target limits its answers to %s, so it was sent only %s a second", s.kind, plural(int(math.Round(s.pace)), "probe"))
	add(s.past.unprivileged && s.targetLimits, "as root or with CAP_NET_RAW, the probes would be TCP, which hosts seldom limit; -I measures one path without that")
	add(s.past.unprivileged && !s.targetLimits, "chose %s, since TCP needs root or CAP_NET_RAW; that cost nothing, as the target does not limit its answers", s.kind)
	add(s.kind.protocol == trace.ICMP, "few routers spread ICMP over their paths, so TCP and UDP may take links that were not covered")
	add(s.dropped > 0, "this host dropped %s replies itself, so those rounds were left out and the pace was lowered", fabric.Count(s.dropped))
	add(s.unsent > 0, "%s could not leave this host, and are not counted", plural(s.unsent, "probe"))
	add(s.restarts > 0 && s.unsteady == 0, "the paths changed during the run, so it started again")
	unseen := 0
	for _, fork := range v.Forks {
		unseen += max(fork.Listed-fork.NextHops, 0)
	}
	add(unseen > 0 && s.concluded, "routers list %s that no flow took, as when they all hash alike: those are not covered", plural(unseen, "more next hop"))
	add(slices.ContainsFunc(v.Nodes, func(n fabric.Node) bool { return n.Role == fabric.Silent }), "some routers do not answer, so a link to or from a silent hop may stand for several")
	if i := slices.IndexFunc(v.flows, func(f *flow) bool { return f.large.tooBig != nil }); i >= 0 {
		r := v.flows[i].large.tooBig
		add(true, "%s reports an MTU of %s bytes, which is no fault: senders learn it", evidence.Identity(r).Label(), fabric.Count(int(r.MTU)))
	}
	add(slices.ContainsFunc(v.flows, func(f *flow) bool { _, sized := s.sizes[f]; return sized && s.ignoresLarge(f) }),
		"padded probes go unanswered, as a firewall may want, so large packets were not checked")
	return notes
}
