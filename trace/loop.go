package trace

import (
	"fmt"
	"slices"

	"github.com/whichhop/whichhop/internal/probing/identity"
)

// sharedSpan is how many hops one address must keep answering over to show a loop
// by itself. No path has so many routers in a row without an address of their own.
const sharedSpan = 16

// visit is a router that a flow's probe expired at.
type visit struct {
	identity.Router
	ttl int
}

// loop finds a flow whose routers repeat in one order up to the last that answers.
// Routers that share an address repeat it too, but the path then goes on to others.
func loop(hops []Hop) []Finding {
	var visits []visit
	for _, hop := range hops {
		if len(hop.Responders) > 0 && hop.Responders[0].Extensions.Underlay.IsZero() && hop.Responders[0].expired() {
			visits = append(visits, visit{hop.Responders[0].identity(), hop.TTL})
		}
	}
	for i, first := range visits {
		if ttls := recurs(visits[i:]); ttls != nil {
			return []Finding{{Loop, first.ttl, fmt.Sprintf("loops: %s answers at hops %d, %d and %d", first.Label(), ttls[0], ttls[1], ttls[2])}}
		}
	}
	return nil
}

// recurs returns the TTLs of the first router, if it starts a loop.
func recurs(visits []visit) (ttls []int) {
	first, period := visits[0], 0
	for _, v := range visits {
		if v.Alike(first.Router) {
			ttls, period = append(ttls, v.ttl), gcd(period, v.ttl-first.ttl)
		}
	}
	if len(ttls) < 3 {
		return nil
	}
	// Unanswered probes may hide all but a multiple of the true period, which does
	// as well. Each position in it must always have the same router.
	for i, v := range visits {
		j := slices.IndexFunc(visits[:i], func(earlier visit) bool { return (v.ttl-earlier.ttl)%period == 0 })
		if j >= 0 && !v.Alike(visits[j].Router) {
			return nil
		}
	}
	// Others that recur too make it certain. So does a name.
	othersRecur := slices.ContainsFunc(visits, func(v visit) bool {
		return !v.Alike(first.Router) && slices.ContainsFunc(visits, func(w visit) bool { return w.ttl > v.ttl && w.Same(v.Router) })
	})
	distinct := period > 1 && first.Same(first.Router)
	if othersRecur || distinct && (first.Named() || len(ttls) > 3) || ttls[len(ttls)-1]-first.ttl >= sharedSpan {
		return ttls
	}
	return nil
}

func gcd(a, b int) int {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
