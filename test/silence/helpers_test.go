package silence_test

import (
	"context"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lookup/hopinfo"
	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/internal/view/watch"
	"github.com/whichhop/whichhop/trace"
)

const ms = time.Millisecond

var (
	plain = sim.Reveal{}
	named = sim.Reveal{Node: true}
)

// line is a host, so many routers in a row, and the target.
func line(reveal sim.Reveal, routers int) *sim.Network {
	widths := make([]int, routers)
	for i := range widths {
		widths[i] = 1
	}
	return sim.Tiers(1, reveal, widths...)
}

// router returns the first router of a tier.
func router(n *sim.Network, tier int) *sim.Node { return n.Node(fmt.Sprintf("r%d-1", tier)) }

// out returns the port by which the first router of a tier leads to the first of the next.
func out(n *sim.Network, tier int) *sim.Port {
	if next := router(n, tier+1); next != nil {
		return router(n, tier).Toward(next)
	}
	return router(n, tier).Toward(n.Node("f"))
}

func run(t *testing.T, n *sim.Network, o trace.Options) trace.Result {
	t.Helper()
	r, err := trace.Run(n.Context(t.Context()), n.Node("f").Address(true), o)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// newSession prepares a watch with the command's own wait.
func newSession(ctx context.Context, target netip.Addr, o trace.Options, interval time.Duration) *watch.Session {
	o.Wait = 2 * time.Second
	return watch.NewSession(trace.Target{Address: target}, o, interval, watch.NewNames(ctx, hopinfo.Finder{}))
}

func watched(t *testing.T, n *sim.Network, o trace.Options, interval time.Duration, rounds int) watch.Report {
	t.Helper()
	ctx := n.Context(t.Context())
	session := newSession(ctx, n.Node("f").Address(true), o, interval)
	watch.Group{session}.Run(ctx, rounds)
	if err := session.Err(); err != nil {
		t.Fatal(err)
	}
	return session.Report()
}

// wantFindings matches all of them, as lines of "kind at TTL: message".
func wantFindings(t *testing.T, findings []trace.Finding, pattern string) {
	t.Helper()
	var lines []string
	for _, f := range findings {
		lines = append(lines, fmt.Sprintf("%s at %d: %s", f.Kind, f.TTL, f.Message))
	}
	if got := strings.Join(lines, "\n"); !regexp.MustCompile("^" + pattern + "$").MatchString(got) {
		t.Errorf("the findings are\n%s\nwant\n%s", got, pattern)
	}
}

func events(r watch.Report, kind watch.EventKind) (found []watch.Event) {
	for _, e := range r.Events {
		if e.Kind == kind {
			found = append(found, e)
		}
	}
	return found
}

// answers gives the number of replies at each hop.
func answers(hops []trace.Hop) (text string) {
	for _, hop := range hops {
		n := 0
		for _, r := range hop.Responders {
			n += len(r.RTTMillis)
		}
		text += fmt.Sprint(n)
	}
	return text
}
