package trace

import (
	"fmt"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
)

// placedResponder is a responder and its hop.
type placedResponder struct {
	*Responder
	ttl int
}

// quoters returns the responders that sent an error, and so a quote, nearest first.
func quoters(hops []Hop) (all []placedResponder) {
	for _, hop := range hops {
		for _, r := range hop.all() {
			if r.reason() != icmpext.NotAnError {
				all = append(all, placedResponder{r, hop.TTL})
			}
		}
	}
	return all
}

// since bounds where a change happened: a quote shows the probe as it arrived,
// so any router from the one before to this one may have made it.
func (s placedResponder) since(before placedResponder) string {
	if before.ttl == 0 || before.ttl == s.ttl {
		return fmt.Sprintf("on the way to %s (hop %d)", s.label(), s.ttl)
	}
	return fmt.Sprintf("between %s (hop %d) and %s (hop %d)", before.label(), before.ttl, s.label(), s.ttl)
}

// nat reports the first sign of a translation. A NAT that undoes all its work in
// the quote leaves none.
func nat(result *Result) []Finding {
	var before placedResponder
	for _, s := range quoters(result.Hops) {
		if what := s.Rewritten.translation(); what != "" {
			return []Finding{{NAT, s.ttl, fmt.Sprintf("NAT %s: the probe is quoted with %s", s.since(before), what)}}
		}
		if sameHost(s.Address, result.Target.Address) && s.Reason() == icmpext.TimeExceeded && s.Extensions.Underlay.IsZero() {
			return []Finding{{NAT, s.ttl, fmt.Sprintf("NAT at or before hop %d: time exceeded comes from the target's own address, as it does from routers behind a destination NAT", s.ttl)}}
		}
		if result.Graph == nil { // or else it may lie on another path
			before = s
		}
	}
	return nil
}

func (w Rewrite) translation() string {
	var parts []string
	if w.Source.IsValid() {
		parts = append(parts, "source "+w.Source.String())
	}
	if w.Destination.Port() != 0 {
		parts = append(parts, "destination "+w.Destination.String())
	} else if w.Destination.IsValid() {
		parts = append(parts, "destination "+w.Destination.Addr().String())
	}
	if w.Checksum && parts == nil {
		return "another checksum"
	}
	return strings.Join(parts, " and ")
}

// dscpChanges reports each place where the quoted DSCP becomes another.
func dscpChanges(hops []Hop) (found []Finding) {
	var (
		before placedResponder
		was    DSCPChange
	)
	for _, s := range quoters(hops) {
		if is := s.Rewritten.DSCP; was != is && s.ttl != before.ttl {
			from, to := was.Quoted, is.Quoted
			if was == (DSCPChange{}) {
				from = is.Sent
			}
			if is == (DSCPChange{}) {
				to = was.Sent
			}
			found = append(found, Finding{DSCPChanged, s.ttl, fmt.Sprintf("DSCP changes from %d to %d %s", from, to, s.since(before))})
		}
		before, was = s, s.Rewritten.DSCP
	}
	return found
}
