package lab

import (
	"errors"
	"net/netip"
	"strings"
)

type route struct {
	to       netip.Prefix
	nextHops []nextHop
}

type nextHop struct {
	via    netip.Addr
	device string // optional
}

var errRouteForm = errors.New(`expected "PREFIX via ADDRESS [dev NAME] [via ...]"`)

// parseRoute reads a line of [NodeSpec.Routes]. The prefix "default" has the
// family of the first next hop.
func parseRoute(line string) (r route, err error) {
	words := strings.Fields(line)
	if len(words) < 3 || len(words)%2 == 0 {
		return r, errRouteForm
	}
	for i := 1; i < len(words); i += 2 {
		via, err := netip.ParseAddr(words[i+1])
		switch {
		case strings.EqualFold(words[i], "via") && err == nil:
			r.nextHops = append(r.nextHops, nextHop{via: via})
		case strings.EqualFold(words[i], "dev") && len(r.nextHops) > 0:
			r.nextHops[len(r.nextHops)-1].device = words[i+1]
		default:
			return r, errRouteForm
		}
	}
	if strings.EqualFold(words[0], "default") {
		r.to, err = r.nextHops[0].via.Prefix(0)
		return r, err
	}
	r.to, err = parsePrefix(words[0])
	r.to = r.to.Masked()
	return r, err
}
