package fabric

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/blame"
	"github.com/whichhop/whichhop/internal/probing/identity"
)

// Culprit is the links that a fault may be on.
type Culprit struct {
	Links []int
	// Router is a node that is at fault as a whole, or that may be. It is -1 if there is none.
	Router int
	// Whole is set if the links are all the router's, or all a bundle's. Otherwise one of them is at fault.
	Whole bool
	// Unavoidable is set if the loss could as well be on the way back.
	Unavoidable bool
}

// Culprit puts some parts, any of which may be at fault, in terms of links.
func (f *Fabric) Culprit(parts []int) Culprit {
	c := Culprit{Router: -1}
	var groups []Part
	for _, i := range parts {
		p := f.Parts[i]
		c.Unavoidable = c.Unavoidable || p.Unavoidable
		if i < len(f.Links) {
			c.Links = append(c.Links, i)
		} else {
			groups = append(groups, p)
		}
	}
	c.Whole = len(c.Links) == 0 && len(groups) == 1
	named := c.Links
	for _, p := range groups {
		if p.Node >= 0 && c.Router < 0 && f.Nodes[p.Node].Role == Router {
			c.Router = p.Node
		}
		// A link that is named stands for a router or a bundle that has the same flows. But the
		// links into a silent hop may be one cable, seen from several of a router's addresses.
		if p.Node >= 0 && f.Nodes[p.Node].Role == Silent || !slices.ContainsFunc(p.Links, func(link int) bool { return slices.Contains(named, link) }) {
			c.Links = append(c.Links, p.Links...)
		}
	}
	slices.SortFunc(c.Links, f.CompareLinks)
	c.Links = slices.Compact(c.Links)
	return c
}

// Where says what is at fault, as in "on b swp2 -> c swp1". It may hold any text.
func (f *Fabric) Where(c Culprit) string {
	switch {
	case c.Whole && c.Router >= 0 && f.Nodes[c.Router].Named():
		return fmt.Sprintf("in router %s, on all %d of its links", f.Nodes[c.Router].Label(), len(c.Links))
	case c.Whole && c.Router >= 0:
		return "at " + f.Nodes[c.Router].Label() + ", whichever way flows come to it"
	case c.Whole && f.Links[c.Links[0]].bundle() == f.Links[c.Links[len(c.Links)-1]].bundle():
		bundle := f.Links[c.Links[0]]
		bundle.OutgoingSub, bundle.IncomingSub = icmpext.Interface{}, icmpext.Interface{}
		return fmt.Sprintf("on all %d members of %s", len(c.Links), f.label(&bundle))
	case len(c.Links) == 1:
		return "on " + f.Label(c.Links[0])
	}
	return "on " + f.List(c.Links, "or")
}

// List names up to four links, and counts the rest.
func (f *Fabric) List(links []int, conjunction string) string {
	const most = 4
	var labels []string
	for _, link := range links[:min(len(links), most)] {
		labels = append(labels, f.Label(link))
	}
	if len(links) > most {
		labels[most-1] = fmt.Sprintf("%d more links", len(links)-most+1)
	}
	return strings.Join(labels, ", "+conjunction+" ")
}

// Label names a link, as in "spine-2 swp3 -> core-3 swp2". It may hold any text.
func (f *Fabric) Label(link int) string { return f.label(&f.Links[link]) }

func (f *Fabric) label(l *Link) string {
	to := f.end(l.To, l.ToAddress, l.Incoming, l.IncomingSub)
	if role := f.Nodes[l.To].Role; (role == Void || role == Silent) && l.NextHop.IsValid() {
		to = l.NextHop.String()
	}
	return f.end(l.From, l.FromAddress, l.Outgoing, l.OutgoingSub) + " -> " + to
}

func (f *Fabric) end(node int, address netip.Addr, through, member icmpext.Interface) string {
	n := f.Nodes[node]
	text := n.Label()
	switch {
	case n.Role == Source:
		return "this host"
	case n.Role == Silent:
		return fmt.Sprint("silent hop ", n.TTL)
	case n.Role == Void:
		return fmt.Sprint("unseen hop ", n.TTL)
	case n.InTunnel() && n.Underlay.Name.IsZero():
		text = "underlay " + address.String()
	case !n.Named() && !n.InTunnel():
		text = address.String()
	}
	switch {
	case !through.IsZero() && !member.IsZero():
		return fmt.Sprintf("%s %s[%s]", text, identity.InterfaceLabel(through), identity.InterfaceLabel(member))
	case !through.IsZero() && identity.InterfaceLabel(through) != address.String():
		return text + " " + identity.InterfaceLabel(through)
	case !member.IsZero():
		return text + " " + identity.InterfaceLabel(member)
	}
	return text
}

// Figures gives a loss with its interval and its counts.
func Figures(l blame.Loss) string {
	return fmt.Sprintf("%s%% (%s-%s%%), %s of %s probes", Percent(l.Rate), Percent(l.Low), Percent(l.High), Count(l.Lost), Count(l.Sent))
}

// Percent gives a share with two significant digits, and no sign.
func Percent(share float64) string { return strconv.FormatFloat(RoundPercent(share), 'f', -1, 64) }

// RoundPercent turns a share into a percentage with two significant digits.
func RoundPercent(share float64) float64 {
	if share <= 0 {
		return 0
	}
	scale := math.Pow(10, max(1-math.Floor(math.Log10(share*100)), 0))
	return math.Round(share*100*scale) / scale
}

// Count gives a number with commas between its thousands.
func Count(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", Count(n/1000), n%1000)
}

// Plural gives a count of something, as in "2 links".
func Plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return Count(n) + " " + noun
}
