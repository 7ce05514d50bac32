// Package pathdiff says what changed between two traces. It compares only what
// both show: round trips, a lost reply and a withheld object are no evidence.
package pathdiff

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/whichhop/whichhop/internal/view/topology"
	"github.com/whichhop/whichhop/trace"
)

// Diff is the changes on the way to one target. Its JSON form is the output of "whichhop diff".
type Diff struct {
	Schema int          `json:"schema"`
	Target trace.Target `json:"target"`
	// Old and New say when and from where each trace was made, if it says so.
	Old     Made     `json:"old,omitzero"`
	New     Made     `json:"new,omitzero"`
	Changed bool     `json:"changed"`
	Changes []Change `json:"changes"`
	// Uncompared lists the hops that answered in one trace, and were silent or not probed in the other.
	Uncompared []int `json:"uncompared,omitempty"`
}

// Made is when and from where a trace was made.
type Made struct {
	Started time.Time    `json:"started,omitzero"`
	Source  trace.Source `json:"source,omitzero"`
}

func madeOf(r trace.Result) Made { return Made{r.Started, r.Source} }

// Subject is the kind of thing that changed.
type Subject string

// The subjects.
const (
	Target    Subject = "target"
	Router    Subject = "router"
	Interface Subject = "interface"
	Path      Subject = "path"
	Finding   Subject = "finding"
)

// Action is what happened to a subject.
type Action string

// The actions.
const (
	Added   Action = "added"
	Removed Action = "removed"
	Changed Action = "changed"
)

// Change is one difference. Its text holds names from the network: escape it before printing.
type Change struct {
	Subject Subject `json:"subject"`
	Action  Action  `json:"action"`
	// TTL is the distance in the new trace, or in the old for what is no longer there.
	TTL     int    `json:"ttl,omitzero"`
	Router  string `json:"router,omitzero"`
	Old     string `json:"old,omitzero"`
	New     string `json:"new,omitzero"`
	Message string `json:"message"`
}

func newDiff(target trace.Target, changes []Change) Diff {
	return Diff{Schema: 1, Target: target, Changed: len(changes) > 0, Changes: append([]Change{}, changes...)}
}

// comparison is the work on one pair of traces.
type comparison struct {
	before, after *side
	changes       []Change
}

// Compare returns what changed from one trace to another.
func Compare(before, after trace.Result) Diff {
	c := &comparison{before: newSide(before, after), after: newSide(after, before)}
	c.targets()
	c.matchRouters()
	c.routers()
	for _, now := range c.after.Routers {
		if was := c.after.twin[now]; was != nil {
			c.interfaces(was, now)
			c.paths(was, now)
			c.labels(was, now)
		}
	}
	c.findings(c.before, c.after, Removed)
	c.findings(c.after, c.before, Added)
	slices.SortStableFunc(c.changes, func(a, b Change) int { return cmp.Compare(a.TTL, b.TTL) })
	d := newDiff(after.Target, c.changes)
	d.Old, d.New = madeOf(before), madeOf(after)
	d.Uncompared = slices.Concat(c.before.unseenBy(c.after), c.after.unseenBy(c.before))
	slices.Sort(d.Uncompared)
	return d
}

// add records a change at a router, or of the whole trace if that is nil.
func (c *comparison) add(r *topology.Router, change Change) {
	if r != nil {
		change.TTL, change.Router = r.TTL, r.Label()
		change.Message = change.Router + ": " + change.Message
	}
	c.changes = append(c.changes, change)
}

// changed records that something has another value.
func (c *comparison) changed(r *topology.Router, subject Subject, what, was, now string) {
	c.add(r, Change{Subject: subject, Action: Changed, Old: was, New: now, Message: fmt.Sprintf("%s %s, was %s", what, now, was)})
}

// oneSided records something that only one trace has.
func (c *comparison) oneSided(r *topology.Router, subject Subject, action Action, what, value string) {
	change := Change{Subject: subject, Action: action, New: value, Message: fmt.Sprintf("new %s %s", what, value)}
	if action == Removed {
		change.Old, change.New, change.Message = value, "", fmt.Sprintf("no longer has %s %s", what, value)
	}
	c.add(r, change)
}

func (c *comparison) targets() {
	was, now := c.before.result, c.after.result
	if was.Target.Address != now.Target.Address {
		c.changed(nil, Target, "the target is", was.Target.Address.String(), now.Target.Address.String())
	}
	if was.Reached != now.Reached {
		words := map[bool]string{true: "reached", false: "not reached"}
		c.changed(nil, Target, "the target is", words[was.Reached], words[now.Reached])
	}
	// A trace that ended early may not have met the narrowest link.
	if a, b := pathMTU(was), pathMTU(now); a != 0 && b != 0 && a != b && was.Reached && now.Reached {
		c.changed(nil, Path, "the path's MTU is", fmt.Sprint(a), fmt.Sprint(b))
	}
}

// pathMTU is zero for a trace that did not look for it.
func pathMTU(r trace.Result) (mtu int) {
	for _, hop := range r.Hops {
		mtu = cmp.Or(hop.MTU, mtu)
	}
	return mtu
}

// pathFaults are the findings that any trace would make. The others depend on
// its flags or its privilege, or are only lost replies.
var pathFaults = []trace.FindingKind{trace.DeadNextHop, trace.NoRoute, trace.Filtered, trace.Loop, trace.UnderlayFailure, trace.BlackHole}

// findings records the kinds of fault that only one side has. Their wording
// may differ between versions.
func (c *comparison) findings(one, other *side, action Action) {
	for _, f := range one.result.Findings {
		sameKind := func(g trace.Finding) bool {
			return g.Kind == f.Kind && (f.Kind != trace.BlackHole || hole(f) == hole(g))
		}
		if !slices.Contains(pathFaults, f.Kind) || other.silent(f.TTL) || other.oneFlow || slices.ContainsFunc(other.result.Findings, sameKind) {
			continue
		}
		change := Change{Subject: Finding, Action: action, TTL: f.TTL, New: string(f.Kind), Message: "finding: " + f.Message}
		if action == Removed {
			change.Old, change.New, change.Message = change.New, "", "no longer found: "+f.Message
		}
		c.add(nil, change)
	}
}

// hole is where a black hole is, without the flow that happened to show it.
func hole(f trace.Finding) string {
	place, _, _ := strings.Cut(f.Message, ", while others arrive")
	return place
}
