// Package blame works out which parts of a network lose packets, from what flows
// with known paths lost from end to end. It does no I/O.
//
// Each flow has a way back of its own, which may lose packets too. So the unit of
// evidence is the flow, not the probe: every flow is allowed a loss rate of its own,
// from a distribution that is fitted to the data, and a part is blamed only where
// the lossy flows share it more than chance allows. Evidence is the natural
// logarithm of a likelihood ratio, which holds however the probes were chosen.
package blame

import (
	"cmp"
	"math"
	"slices"
)

const (
	// sureMargin is the evidence by which an explanation must beat every other.
	sureMargin = 7
	// MaxFaults is the most that one analysis names.
	MaxFaults = 64
)

// Kind says how a part may fail.
type Kind uint8

// The kinds of part.
const (
	// Span is only ever cleared, never blamed.
	Span Kind = iota
	// Whole fails for all of its flows.
	Whole
	// Divisible may fail for only some, as a bundle does whose members do not show.
	Divisible
)

// Flow is the end-to-end record of one path.
type Flow struct {
	// Parts are indexes into [Data.Parts], each at most once.
	Parts      []int
	Sent, Lost int
}

// Data is all that an analysis goes by.
type Data struct {
	Parts []Kind
	Flows []Flow
	// Least is the least loss that is worth finding, from 0 to 1.
	Least float64
}

// Fault is one source of loss.
type Fault struct {
	// Parts are crossed by exactly the same flows.
	Parts []int
	// Rivals are the parts of other explanations that the data does not yet rule out.
	Rivals []int
	// Shown is set once the loss cannot be the flows' own. Without it, the fault is a suspicion.
	Shown bool
	// Partial is set if only some of the parts' flows suffer.
	Partial bool
	Loss
}

// Sure reports whether the fault is shown, and no other explanation is left.
func (f Fault) Sure() bool { return f.Shown && len(f.Rivals) == 0 }

// Loss is what one source does to the flows that suffer from it.
type Loss struct {
	// Flows are indexes into [Data.Flows], the worst first.
	Flows      []int
	Sent, Lost int
	// Rate leaves out what other sources take from those flows. Low and High are its 95% interval.
	Rate, Low, High float64
}

// Unplaced is loss that follows no part: it is on the way back, or on what all flows cross.
type Unplaced struct {
	// Uneven is set if flows are shown to differ.
	Uneven bool
	Loss
}

// Verdict is the best explanation of the data.
type Verdict struct {
	Faults []Fault
	// Unplaced is nil unless such loss is shown.
	Unplaced *Unplaced
	// Dead is the flows that lose everything and follow no part, or nil.
	Dead *Loss
	// Usual is the loss that most of the others have of their own.
	Usual float64
	// Parts and Flows are in the order of the data's.
	Parts []Standing
	Flows []FlowStanding
}

// FlowStanding is what the explanation says of one flow.
type FlowStanding struct {
	// Rate is the loss that it expects of the flow.
	Rate float64
	// Faults has bit i set if the flow crosses Faults[i].
	Faults uint64
	// Outlier is set if the flow loses more than most, for reasons of its own.
	Outlier bool
}

// Analyse explains the data.
func Analyse(d Data) Verdict {
	a := newAnalysis(d)
	best, contests := a.explain()
	v := Verdict{Usual: best.usualRate(), Flows: make([]FlowStanding, len(d.Flows))}
	posteriors := a.posteriors(best)
	for i, p := range posteriors {
		v.Flows[i] = FlowStanding{Rate: p.rate, Faults: p.crosses, Outlier: p.outlier > 0.5}
	}
	for i, f := range best.faults {
		fault := Fault{Parts: a.classes[f.class].parts, Shown: contests[i].shown, Partial: f.share < 1, Loss: a.lossTo(i, f, posteriors)}
		for _, rival := range contests[i].rivals {
			fault.Rivals = append(fault.Rivals, a.classes[rival].parts...)
		}
		v.Faults = append(v.Faults, fault)
	}
	v.Unplaced, v.Dead = a.unplaced(best, posteriors), a.dead(best, posteriors)
	v.Parts = a.standings(best, posteriors)
	return v
}

// lossTo counts the flows that suffer from a fault, and if there are any such, from it alone.
func (a *analysis) lossTo(i int, f fault, posteriors []posterior) Loss {
	bit := uint64(1) << i
	hit := keep(a.classes[f.class].flows, func(flow int) bool { return posteriors[flow].suffers&bit != 0 })
	plain := keep(hit, func(flow int) bool { return posteriors[flow].outlier <= 0.5 })
	alone := keep(plain, func(flow int) bool { return posteriors[flow].suffers == bit })
	for _, flows := range [][]int{alone, plain, hit} {
		if len(flows) > 0 {
			return a.loss(flows, f.rate)
		}
	}
	return a.loss(a.classes[f.class].flows, f.rate)
}

// unplaced asks whether the own loss of flows that arrive is more than a faint background.
func (a *analysis) unplaced(best *model, posteriors []posterior) *Unplaced {
	if best.quantile(0.999) <= a.Least/2 {
		return nil
	}
	faint := a.fit(best.faults, a.freshLevels(), a.Least/2)
	if best.likelihood-faint.likelihood < sureMargin+1 {
		return nil
	}
	even := a.fit(best.faults, []level{{0.5, min(best.quantile(0.5), deadRate)}, {0.5, maxRate}}, deadRate)
	u := &Unplaced{Uneven: best.likelihood-even.likelihood >= sureMargin}
	var flows []int
	for i, p := range posteriors {
		if a.Flows[i].Sent > 0 && p.suffers == 0 && p.own <= deadRate && (!u.Uneven || p.ownLoss > 0.5) {
			flows = append(flows, i)
		}
	}
	if u.Loss = a.loss(flows, 1); u.Lost == 0 {
		return nil
	}
	return u
}

// dead returns the flows that are dead for reasons of their own, if chance cannot explain them.
func (a *analysis) dead(best *model, posteriors []posterior) *Loss {
	var flows []int
	for i, p := range posteriors {
		if p.own > deadRate && p.suffers == 0 && a.Flows[i].Lost > 0 {
			flows = append(flows, i)
		}
	}
	l := a.loss(flows, 1)
	if Evidence(l.Lost, l.Sent, l.Rate, max(best.quantile(0.95), a.Least/2)) < sureMargin+1 {
		return nil
	}
	return &l
}

// loss adds up some flows, of whose loss a rate, or all if that is less, is one source's.
func (a *analysis) loss(flows []int, rate float64) Loss {
	l := Loss{Flows: slices.Clone(flows)}
	for _, i := range flows {
		l.Sent, l.Lost = l.Sent+a.Flows[i].Sent, l.Lost+a.Flows[i].Lost
	}
	if l.Lost == 0 {
		return l
	}
	slices.SortStableFunc(l.Flows, func(i, j int) int { return cmp.Compare(a.Flows[j].Lost, a.Flows[i].Lost) })
	seen, others := float64(l.Lost)/float64(l.Sent), 0.0
	if rate < seen && l.Lost < l.Sent {
		others = 1 - (1-seen)/(1-rate)
	}
	less := func(total float64) float64 { return max(total-others, 0) / (1 - others) }
	low, high := Interval(l.Lost, l.Sent)
	l.Rate, l.Low, l.High = less(seen), less(low), less(high)
	return l
}

// Interval is Wilson's 95% interval for a rate.
func Interval(lost, sent int) (low, high float64) {
	const z = 1.96
	k, n := float64(lost), float64(sent)
	middle, half := (k+z*z/2)/(n+z*z), z*math.Sqrt(k*(n-k)/n+z*z/4)/(n+z*z)
	return max(middle-half, 0), min(middle+half, 1)
}

// Evidence says how much better one rate explains a count than another does.
func Evidence(lost, sent int, rate, other float64) float64 {
	rate, other = clampRate(rate), clampRate(other)
	return float64(lost)*math.Log(rate/other) + float64(sent-lost)*math.Log((1-rate)/(1-other))
}

func keep(all []int, test func(int) bool) (kept []int) {
	for _, i := range all {
		if test(i) {
			kept = append(kept, i)
		}
	}
	return kept
}
