package diagram

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/internal/natural"
)

// Group says how boxes fold together. Those of one row that share a Group become one box.
type Group struct {
	// Noun is what several of them are called, such as "routers".
	Noun string
	// Stage is 0 for boxes that need only be counted. Those of a later stage fold
	// only when nothing else helps, and the Summary of each stays in view.
	Stage int
}

// Fit lays a drawing out within a width if it can, by folding groups stage after
// stage. A box without a group, and a wire that is pinned, are always drawn by themselves.
func Fit(rows []*Row, wires []*Wire, width int) *Diagram {
	const stages = 3
	stage := 0
	// A drawing that is a little too wide reads better shrunk than with its faults in lists.
	for ; stage < stages; stage++ {
		if widest(rows, wires)+gutter+edge <= width+min(stage, 1)*width*2/5 && (stage > 0 || !slices.ContainsFunc(rows, tangled)) {
			break
		}
		wires = fold(rows, wires, stage)
	}
	d := layout(rows, wires)
	d.Folded = stage > 0
	return d
}

// tangled reports whether too many wires lead to a row for the eye to follow one.
func tangled(row *Row) bool {
	const most = 32
	wires := 0
	for _, b := range row.Boxes {
		wires += len(b.in)
	}
	return wires > most
}

func fold(rows []*Row, wires []*Wire, stage int) []*Wire {
	into := map[*Box]*Box{}
	for _, row := range rows {
		members := map[*Group][]*Box{}
		for _, b := range row.Boxes {
			if b.Group != nil && b.Group.Stage == stage {
				members[b.Group] = append(members[b.Group], b)
			}
		}
		var boxes []*Box
		for _, b := range row.Boxes {
			switch group := members[b.Group]; {
			case len(group) < 2:
				boxes = append(boxes, b)
			case into[b] == nil:
				one := merge(group, row.URL)
				boxes = append(boxes, one)
				for _, member := range group {
					into[member] = one
				}
			}
		}
		row.Boxes = boxes
	}
	for _, w := range wires {
		w.From, w.To = cmp.Or(into[w.From], w.From), cmp.Or(into[w.To], w.To)
	}
	return bundle(wires)
}

func merge(boxes []*Box, url string) *Box {
	const listLines, listColumns = 6, 5
	var all []string
	for _, b := range boxes {
		all = append(all, shorten(cmp.Or(b.Summary, b.Lines[0]), maxLine))
	}
	slices.SortFunc(all, natural.Compare)
	all = slices.Compact(all)
	group := boxes[0].Group
	one := &Box{Lines: []string{fmt.Sprint(len(boxes), " ", group.Noun)}, Class: boxes[0].Class, Hint: strings.Join(all, "\n"), URL: url, Stacked: true}
	if group.Stage == 0 {
		one.Lines = append(one.Lines, shorten(natural.List(all), maxLine))
		return one
	}
	for line := range slices.Chunk(all, min((len(all)+listLines-1)/listLines, listColumns)) {
		one.Lines = append(one.Lines, strings.Join(line, " · "))
	}
	return one
}

// bundle makes one wire of those that are alike and join the same two boxes.
func bundle(wires []*Wire) (bundles []*Wire) {
	type route struct {
		from, to *Box
		class    string
	}
	first := map[route]*Wire{}
	for _, w := range wires {
		r := route{w.From, w.To, w.Class}
		one := first[r]
		if one == nil || w.Pinned {
			if bundles = append(bundles, w); !w.Pinned {
				first[r] = w
			}
			continue
		}
		one.Count = max(one.Count, 1) + max(w.Count, 1)
		one.Start, one.End, one.Hint = fmt.Sprint(one.Count, " links"), "", one.Hint+"\n"+w.Hint
	}
	return bundles
}
