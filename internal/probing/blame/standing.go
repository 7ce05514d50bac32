package blame

import "math"

// Standing is the evidence that a part is sound.
type Standing struct {
	// Sent and Lost count the probes of every flow that crosses it, wherever they were lost.
	Sent, Lost int
	// Clean is the evidence that it loses under [Data.Least], from its flows losing less than that.
	Clean float64

	// Where other loss hides that, its flows are compared with those that suffer the
	// same and avoid it. information is the inverse of the variance of that
	// difference, and excess is the difference times information.
	information, excess float64
}

// Under returns the evidence that the part adds less than a rate, which is at least [Data.Least].
func (s Standing) Under(rate float64) float64 {
	return max(s.Clean, rate*rate*s.information/2-rate*s.excess)
}

// Comparable reports whether any flows like the part's own avoid it.
func (s Standing) Comparable() bool { return s.information > 0 }

// Bound returns the least rate that comparison rules out with some evidence, or 1.
func (s Standing) Bound(evidence float64) float64 {
	if !s.Comparable() {
		return 1
	}
	return min((s.excess+math.Sqrt(s.excess*s.excess+2*s.information*evidence))/s.information, 1)
}

type counts struct{ sent, lost float64 }

func (a *analysis) standings(m *model, posteriors []posterior) []Standing {
	// A flow of a partial fault is like those that the fault treats alike. Leaving out any
	// but the gross outliers would leave out a part's own losses.
	const gross = 8
	usual := m.usualRate()
	all := map[uint64]counts{}
	tally := func(into map[uint64]counts, flow int) {
		if p, f := posteriors[flow], a.Flows[flow]; p.own < min(usual+gross*a.Least, deadRate) {
			c := into[p.suffers]
			into[p.suffers] = counts{c.sent + float64(f.Sent), c.lost + float64(f.Lost)}
		}
	}
	for flow := range a.Flows {
		tally(all, flow)
	}
	standings, own := make([]Standing, len(a.Parts)), map[uint64]counts{}
	for part, flows := range a.flowsOf {
		s := &standings[part]
		clear(own)
		for _, flow := range flows {
			s.Sent, s.Lost, s.Clean = s.Sent+a.Flows[flow].Sent, s.Lost+a.Flows[flow].Lost, s.Clean+posteriors[flow].clean
			tally(own, flow)
		}
		for suffers, here := range own {
			rest := counts{all[suffers].sent - here.sent, all[suffers].lost - here.lost}
			// Loss that the others have and the model does not expect is no excuse.
			pass := 1 - usual
			each(suffers, func(f int) { pass *= 1 - m.faults[f].rate })
			if rest.sent == 0 || pass < 0.1 {
				continue
			}
			expected := min(rest.lost/rest.sent, 1-pass)
			rate := min(max(all[suffers].lost/all[suffers].sent, here.lost/here.sent)+a.Least, 0.5)
			// A part takes its share of the packets that the other faults pass.
			information := pass * pass / (rate * (1 - rate) * (1/here.sent + 1/rest.sent))
			s.information += information
			s.excess += information * (here.lost/here.sent - expected) / pass
		}
	}
	return standings
}
