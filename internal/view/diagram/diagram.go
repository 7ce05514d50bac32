// Package diagram lays out boxes in rows, and the wires that run down between
// them. It knows nothing of networks or of SVG's syntax beyond path data.
package diagram

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/charmbracelet/x/ansi"

	"github.com/whichhop/whichhop/internal/natural"
)

// Sizes in pixels. Text is monospaced, so its width is known without a font.
const (
	titleChar  = 8
	smallChar  = 6.7
	portChar   = 6.1
	lineHeight = 15
	padding    = 12
	boxGap     = 22
	rowGap     = 34
	stem       = 17 // the straight part of a wire, beside its label
	gutter     = 56
	edge       = 12

	maxLine = 42 // columns
	maxPort = 16
)

// Box is a rectangle with a title, and smaller lines beneath it.
type Box struct {
	Lines            []string
	Class, Hint, URL string
	// Group is nil for a box that is never folded. Summary stands for a box that is,
	// if it is not empty.
	Group   *Group
	Summary string
	// Set by [Fit].
	X, Y, Width, Height int
	Text                []Text
	Stacked             bool // it stands for several

	in, out []*Wire
	order   float64
}

// Wire joins a box to one in the next row.
type Wire struct {
	From, To    *Box
	Start, End  string // labels
	Class, Hint string
	// Pinned keeps the wire out of bundles.
	Pinned bool
	// Set by [Fit].
	Count int // of the wires in a bundle, or else 0
	Path  string
	Text  []Text

	x1, x2 int
}

// Row is the boxes at one height, and a label in the margin.
type Row struct {
	Label, Class string
	// URL is where a box that stands for several leads.
	URL   string
	Boxes []*Box
	// Y is the row's middle. It is set by [Fit].
	Y int
}

// Text is a line with its place.
type Text struct {
	X, Y  int
	Value string
}

// Diagram is a finished drawing.
type Diagram struct {
	Rows          []*Row
	Wires         []*Wire
	Width, Height int
	Folded        bool
}

// widest sizes the boxes for their wires, and returns the width of the widest row.
func widest(rows []*Row, wires []*Wire) (most int) {
	for _, row := range rows {
		for _, b := range row.Boxes {
			b.in, b.out = nil, nil
		}
	}
	for _, w := range wires {
		w.Start, w.End = shorten(w.Start, maxPort), shorten(w.End, maxPort)
		w.From.out, w.To.in = append(w.From.out, w), append(w.To.in, w)
	}
	for _, row := range rows {
		for _, b := range row.Boxes {
			b.size()
		}
		most = max(most, row.width())
	}
	return most
}

// layout places rows from the top down.
func layout(rows []*Row, wires []*Wire) *Diagram {
	d := &Diagram{Rows: rows, Wires: wires}
	widest, y := widest(rows, wires), edge
	for i, row := range rows {
		if row.arrange(); i > 0 {
			y += row.roomBelow(rows[i-1])
		}
		y = row.place(gutter+(widest-row.width())/2, y)
	}
	for _, row := range rows {
		for _, b := range row.Boxes {
			b.spread(b.out, func(w *Wire) (*int, *Box) { return &w.x1, w.To })
			b.spread(b.in, func(w *Wire) (*int, *Box) { return &w.x2, w.From })
		}
	}
	d.Width, d.Height = gutter+widest+edge, y+edge
	for _, w := range wires {
		w.route()
		for _, t := range w.Text {
			d.Width = max(d.Width, t.X+width(t.Value, portChar)+edge)
		}
	}
	return d
}

func shorten(s string, columns int) string { return ansi.Truncate(s, columns, "…") }

func width(s string, char float64) int { return int(float64(ansi.StringWidth(s))*char + 0.5) }

// arrange puts each box beneath those that lead to it, so that few wires cross.
func (r *Row) arrange() {
	for _, b := range r.Boxes {
		for _, w := range b.in {
			b.order += w.From.order / float64(len(b.in))
		}
	}
	slices.SortStableFunc(r.Boxes, func(a, b *Box) int {
		return cmp.Or(cmp.Compare(a.order, b.order), natural.Compare(a.Lines[0], b.Lines[0]))
	})
	for i, b := range r.Boxes {
		b.order = float64(i)
	}
}

func (b *Box) size() {
	b.Width = 0
	char := float64(titleChar)
	for i, line := range b.Lines {
		if !b.Stacked {
			b.Lines[i] = shorten(line, maxLine)
		}
		b.Width, char = max(b.Width, width(b.Lines[i], char)+2*padding), smallChar
	}
	for _, w := range b.out {
		b.Width = max(b.Width, len(b.out)*(width(w.Start, portChar)+padding))
	}
	for _, w := range b.in {
		b.Width = max(b.Width, len(b.in)*(width(w.End, portChar)+padding))
	}
	b.Height = len(b.Lines)*lineHeight + padding
}

func (r *Row) width() int {
	total := -boxGap
	for _, b := range r.Boxes {
		total += b.Width + boxGap
	}
	return max(total, 0)
}

// roomBelow leaves space for labels, and more where wires cross or run far sideways.
func (r *Row) roomBelow(above *Row) int {
	var starts, ends, wires int
	for _, b := range r.Boxes {
		for _, w := range b.in {
			starts, ends, wires = max(starts, stemFor(w.Start)), max(ends, stemFor(w.End)), wires+1
		}
	}
	if len(r.Boxes) > 1 || len(above.Boxes) > 1 {
		sideways := max(r.width(), above.width())
		return starts + ends + min(max(rowGap, sideways/15, wires*9), 2*rowGap)
	}
	return max(starts+ends+padding, rowGap)
}

func stemFor(label string) int {
	if label == "" {
		return 0
	}
	return stem
}

// place returns the bottom of the row.
func (r *Row) place(x, top int) int {
	height := lineHeight
	for _, b := range r.Boxes {
		height = max(height, b.Height)
	}
	r.Y = top + height/2
	for _, b := range r.Boxes {
		b.X, b.Y = x, r.Y-b.Height/2
		for i, line := range b.Lines {
			b.Text = append(b.Text, Text{x + b.Width/2, b.Y + padding/2 + i*lineHeight + 11, line})
		}
		x += b.Width + boxGap
	}
	return top + height
}

// spread gives each wire its own place on one side of a box, in the order of the far ends.
func (b *Box) spread(wires []*Wire, ends func(*Wire) (x *int, far *Box)) {
	slices.SortStableFunc(wires, func(v, w *Wire) int {
		_, farV := ends(v)
		_, farW := ends(w)
		return farV.X - farW.X
	})
	for i, w := range wires {
		x, _ := ends(w)
		*x = b.X + b.Width*(2*i+1)/(2*len(wires))
	}
}

func (w *Wire) route() {
	top, bottom := w.From.Y+w.From.Height, w.To.Y
	y1, y2 := top+stemFor(w.Start), bottom-stemFor(w.End)
	if w.x2-w.x1 == 1 || w.x1-w.x2 == 1 { // rounding would put a kink in it
		w.x2 = w.x1
	}
	middle := (y1 + y2) / 2
	w.Path = fmt.Sprintf("M%d %dV%dC%d %d %d %d %d %dV%d", w.x1, top, y1, w.x1, middle, w.x2, middle, w.x2, y2, bottom)
	if w.Start != "" {
		w.Text = append(w.Text, Text{w.x1 + 5, top + 12, w.Start})
	}
	if w.End != "" {
		w.Text = append(w.Text, Text{w.x2 + 5, bottom - 5, w.End})
	}
}
