package blame

import (
	"cmp"
	"math"
	"slices"
)

// Fitting a model for every class would take too long, so two quick estimates pick a few.

type candidate struct {
	fault
	gain float64
}

// likeliest returns the n that promise most, of those that promise anything.
func likeliest(all []candidate, n int) []candidate {
	all = slices.DeleteFunc(all, func(c candidate) bool { return c.gain < 0.5 })
	slices.SortStableFunc(all, func(x, y candidate) int { return cmp.Compare(y.gain, x.gain) })
	return all[:min(len(all), n)]
}

// byTotals compares what the flows of each class lost with what the other flows did. It
// finds a fault that so many flows cross that the model takes its loss for common.
func (a *analysis) byTotals(m *model, classes []int) (all []candidate) {
	type total struct{ sent, lost, expected float64 }
	var (
		whole   total
		scratch []float64
	)
	byGroup, own := make([]total, len(m.groups)), m.quantile(0.5)
	for i, g := range m.groups {
		if g.flows == 0 || g.sent == 0 {
			continue
		}
		_, scratch = m.weigh(g, scratch)
		for j, c := range m.strata[g.stratum].cases {
			if t, sent := &byGroup[i], scratch[j]*g.sent; c.rate < deadRate {
				byFaults := 1 - (1-c.rate)/(1-m.levels[c.level].rate)
				t.sent, t.lost, t.expected = t.sent+sent, t.lost+scratch[j]*g.lost, t.expected+sent*clampRate(byFaults+own)
			}
		}
		whole.lost, whole.expected = whole.lost+g.flows*byGroup[i].lost, whole.expected+g.flows*byGroup[i].expected
	}
	for _, class := range classes {
		var t total
		for _, flow := range a.classes[class].flows {
			g := byGroup[m.groupOf[flow]]
			t = total{t.sent + g.sent, t.lost + g.lost, t.expected + g.expected}
		}
		seen, due := clampRate(t.lost/whole.lost), clampRate(t.expected/whole.expected)
		if t.lost >= 1 && seen > due {
			gain := t.lost*math.Log(seen/due) + (whole.lost-t.lost)*math.Log((1-seen)/(1-due))
			elsewhere := whole.lost * (1 - seen) * due / (1 - due)
			all = append(all, candidate{fault{class, clampRate(max((t.lost-elsewhere)/t.sent, a.Least/2)), 1}, gain})
		}
	}
	return all
}

// guess is a way in which a fault might fit.
type guess struct {
	share float64
	// inPlace has it take the place of loss that the model gives to the flows themselves.
	// A fault that many flows cross looks like that until it is assumed.
	inPlace bool
}

var guesses = []guess{{share: 1}, {share: 1, inPlace: true}, {share: 0.5, inPlace: true}, {share: 0.2}}

const wholeGuesses = 2

// byFlows gives what a fault in each class would add to a model's likelihood if nothing
// else were fitted anew.
func (a *analysis) byFlows(m *model, classes []int) (ranked []candidate) {
	var rates []float64
	for rate := a.Least / 2; rate < 0.9; rate *= 1.6 {
		rates = append(rates, rate)
	}
	rates = append(rates, maxRate)
	partial := 0
	for _, f := range m.faults {
		if f.share < 1 {
			partial++
		}
	}
	gains, all := m.gains(rates), make([]float64, len(rates)*len(guesses))
	for _, i := range classes {
		c, sums := a.classes[i], all
		if !c.divisible || partial == maxPartial {
			sums = all[:wholeGuesses*len(rates)]
		}
		clear(sums)
		for _, flow := range c.flows {
			for j, gain := range gains[m.groupOf[flow]][:len(sums)] {
				sums[j] += gain
			}
		}
		for j := wholeGuesses * len(rates); j < len(sums); j++ {
			sums[j] -= partialPenalty
		}
		top := slices.Index(sums, slices.Max(sums))
		ranked = append(ranked, candidate{fault{i, rates[top%len(rates)], guesses[top/len(rates)].share}, sums[top]})
	}
	return ranked
}

// gains holds, by group, what one flow adds to the likelihood if it crosses one more
// fault: for each guess, at each rate.
func (m *model) gains(rates []float64) [][]float64 {
	var scratch []float64
	gains, lowest := make([][]float64, len(m.groups)), m.quantile(0.05)
	either := func(share, x, y float64) float64 {
		top := max(x, y)
		return top + math.Log(share*math.Exp(x-top)+(1-share)*math.Exp(y-top))
	}
	for i, g := range m.groups {
		if g.flows == 0 {
			continue
		}
		var before float64
		before, scratch = m.weigh(g, scratch)
		gains[i] = make([]float64, len(guesses)*len(rates))
		lowestPass := 1 - lowest
		each(m.strata[g.stratum].crosses, func(f int) { lowestPass *= 1 - m.faults[f].rate*m.faults[f].share })
		for r, rate := range rates {
			added := before + g.sent*math.Log1p(-rate)
			if g.lost > 0 {
				added, scratch = m.likelihoodIf(g, func(c *scenario) float64 { return 1 - (1-c.rate)*(1-rate) }, scratch)
			}
			pass := lowestPass * (1 - rate)
			inPlace := either(0.8, g.lost*math.Log1p(-pass)+(g.sent-g.lost)*math.Log(pass), added)
			for j, guess := range guesses {
				after := added
				if guess.inPlace {
					after = inPlace
				}
				if guess.share < 1 {
					after = either(guess.share, after, before)
				}
				gains[i][j*len(rates)+r] = after - before
			}
		}
	}
	return gains
}
