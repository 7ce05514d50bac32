package blame

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
)

const (
	minRate, maxRate = 1e-7, 1 - 1e-7
	// deadRate parts the levels of flows that arrive from the last, which is of those that do not.
	deadRate = 0.9
	// The share of its flows that a partial fault may strike.
	minShare, maxShare = 0.1, 0.8
	// maxPartial bounds the partial faults of a model, each of which doubles a flow's cases.
	maxPartial = 6
)

func clampRate(rate float64) float64 { return min(max(rate, minRate), maxRate) }

// fault is a class of parts that drops packets at a rate, for a share of its flows.
type fault struct {
	class       int
	rate, share float64
}

// level is a loss rate that a share of the flows have of their own.
type level struct{ weight, rate float64 }

// model is one explanation, with its rates fitted.
type model struct {
	faults     []fault
	levels     []level
	likelihood float64

	// Flows that cross the same faults are a stratum, and those of one with the same counts a group.
	strata  []stratum
	groups  []group
	groupOf []int32 // by flow
}

type stratum struct {
	crosses uint64
	cases   []scenario
}

// scenario is one way in which a flow may come by its loss: a level, and the faults that strike it.
type scenario struct {
	level   int
	suffers uint64

	rate                        float64
	logWeight, logLoss, logPass float64
	// These are expected counts.
	flows, sent, lost float64
}

type group struct {
	stratum           int
	sent, lost, flows float64
}

func (a *analysis) meanRate() float64 { return clampRate(float64(a.lost) / float64(max(a.sent, 1))) }

// freshLevels is a start from which a fit can reach any likely distribution.
func (a *analysis) freshLevels() []level {
	if a.lost == 0 {
		return []level{{1, minRate}, {minRate, maxRate}}
	}
	return []level{{0.6, min(a.meanRate(), a.Least) / 8}, {0.2, a.meanRate()}, {0.1, min(1.5*a.Least, 0.5)}, {0.05, 0.15}, {0.05, maxRate}}
}

// fit finds the likeliest rates for some faults, by expectation and maximisation.
// No level but that of dead flows rises above ceiling.
func (a *analysis) fit(faults []fault, levels []level, ceiling float64) *model {
	m := &model{faults: slices.Clone(faults), levels: slices.Clone(levels), likelihood: math.Inf(-1)}
	for i := range m.levels[:len(m.levels)-1] {
		m.levels[i].rate = min(m.levels[i].rate, ceiling)
	}
	a.sort(m)
	const maxSteps, settled = 300, 0.003
	for step := 0; ; step++ {
		before := m.likelihood
		if m.expect(); m.likelihood-before < settled && step > 3 || step == maxSteps {
			return m
		}
		m.maximise(a.Least/2, ceiling)
	}
}

// sort puts the flows into a model's strata and groups.
func (a *analysis) sort(m *model) {
	crosses := make([]uint64, len(a.Flows))
	var partial uint64
	for i, f := range m.faults {
		for _, flow := range a.classes[f.class].flows {
			crosses[flow] |= 1 << i
		}
		if f.share < 1 {
			partial |= 1 << i
		}
	}
	// Until a fault says otherwise, a flow's group is that of its counts.
	m.groupOf, m.groups, m.strata = slices.Clone(a.countsOf), slices.Clone(a.counts), []stratum{{}}
	type key struct {
		crosses uint64
		counts  int32
	}
	strata, groups := map[uint64]int{}, map[key]int32{}
	for flow, mask := range crosses {
		if mask == 0 {
			continue
		}
		if strata[mask] == 0 {
			strata[mask], m.strata = len(m.strata), append(m.strata, stratum{crosses: mask})
		}
		k := key{mask, a.countsOf[flow]}
		g, known := groups[k]
		if !known {
			g = int32(len(m.groups))
			groups[k], m.groups = g, append(m.groups, group{stratum: strata[mask], sent: m.groups[k.counts].sent, lost: m.groups[k.counts].lost})
		}
		m.groups[k.counts].flows--
		m.groups[g].flows++
		m.groupOf[flow] = g
	}
	for i := range m.strata {
		s := &m.strata[i]
		optional := s.crosses & partial
		for spared := optional; ; spared = (spared - 1) & optional { // every subset
			for l := range m.levels {
				s.cases = append(s.cases, scenario{level: l, suffers: s.crosses &^ spared})
			}
			if spared == 0 {
				break
			}
		}
	}
}

// each calls do with the index of each bit that is set.
func each(mask uint64, do func(int)) {
	for ; mask != 0; mask &= mask - 1 {
		do(bits.TrailingZeros64(mask))
	}
}

func (m *model) prepare(s *stratum) {
	for i := range s.cases {
		c := &s.cases[i]
		weight, pass := m.levels[c.level].weight, 1-m.levels[c.level].rate
		each(c.suffers, func(f int) { weight, pass = weight*m.faults[f].share, pass*(1-m.faults[f].rate) })
		each(s.crosses&^c.suffers, func(f int) { weight *= 1 - m.faults[f].share })
		c.rate, c.flows, c.sent, c.lost = 1-pass, 0, 0, 0
		c.logWeight, c.logLoss, c.logPass = math.Log(weight), math.Log(c.rate), math.Log(pass)
	}
}

// weigh returns the logarithm of a group's likelihood, and each scenario's share of it.
func (m *model) weigh(g group, shares []float64) (float64, []float64) {
	shares = shares[:0]
	for i := range m.strata[g.stratum].cases {
		c := &m.strata[g.stratum].cases[i]
		shares = append(shares, c.logWeight+g.lost*c.logLoss+(g.sent-g.lost)*c.logPass)
	}
	return normalise(shares), shares
}

// normalise turns logarithms into shares of their sum, and returns the sum's logarithm.
func normalise(logs []float64) float64 {
	const negligible = -20
	top, sum := math.Inf(-1), 0.0
	for _, l := range logs {
		if l > top {
			top = l
		}
	}
	for i, l := range logs {
		if logs[i] = 0; l-top > negligible {
			logs[i] = math.Exp(l - top)
			sum += logs[i]
		}
	}
	for i := range logs {
		logs[i] /= sum
	}
	return top + math.Log(sum)
}

func (m *model) expect() {
	for i := range m.strata {
		m.prepare(&m.strata[i])
	}
	var (
		likelihood float64
		shares     []float64
	)
	m.likelihood = 0
	for _, g := range m.groups {
		if g.flows == 0 || g.sent == 0 {
			continue
		}
		likelihood, shares = m.weigh(g, shares)
		m.likelihood += g.flows * likelihood
		for i, share := range shares {
			c, flows := &m.strata[g.stratum].cases[i], share*g.flows
			c.flows, c.sent, c.lost = c.flows+flows, c.sent+flows*g.sent, c.lost+flows*g.lost
		}
	}
}

// maximise gives each source its part of the losses: of those that a flow had at a
// total rate, a source with its own rate took part in that share.
func (m *model) maximise(floor, ceiling float64) {
	type total struct{ flows, crossing, sent, blamed float64 }
	levels, faults, all := make([]total, len(m.levels)), make([]total, len(m.faults)), 0.0
	for _, s := range m.strata {
		for _, c := range s.cases {
			add := func(t *total) { t.flows, t.sent, t.blamed = t.flows+c.flows, t.sent+c.sent, t.blamed+c.lost/c.rate }
			add(&levels[c.level])
			each(c.suffers, func(f int) { add(&faults[f]) })
			each(s.crosses, func(f int) { faults[f].crossing += c.flows })
			all += c.flows
		}
	}
	for i, t := range levels {
		l := &m.levels[i]
		if l.weight = max(t.flows/max(all, 1), minRate*minRate); t.sent > 0 && i < len(levels)-1 {
			l.rate = min(clampRate(l.rate*t.blamed/t.sent), ceiling)
		}
	}
	for i, t := range faults {
		f := &m.faults[i]
		if t.sent > 0 {
			f.rate = clampRate(max(f.rate*t.blamed/t.sent, floor))
		}
		if f.share < 1 {
			f.share = min(max(t.flows/t.crossing, minShare), maxShare)
		}
	}
}

// likelihoodIf is that of a group's counts if each scenario's rate were changed.
func (m *model) likelihoodIf(g group, change func(*scenario) float64, scratch []float64) (float64, []float64) {
	scratch = scratch[:0]
	for i := range m.strata[g.stratum].cases {
		c := &m.strata[g.stratum].cases[i]
		rate := clampRate(change(c))
		scratch = append(scratch, c.logWeight+g.lost*math.Log(rate)+(g.sent-g.lost)*math.Log1p(-rate))
	}
	return normalise(scratch), scratch
}

// usualRate is the level that most flows have, or less.
func (m *model) usualRate() float64 { return m.quantile(0.25) }

// quantile is among the flows that arrive.
func (m *model) quantile(share float64) float64 {
	levels := slices.Clone(m.levels[:len(m.levels)-1])
	slices.SortFunc(levels, func(a, b level) int { return cmp.Compare(a.rate, b.rate) })
	below, alive := 0.0, 1-m.levels[len(levels)].weight
	for _, l := range levels {
		if below += l.weight; below >= share*alive && alive > 1e-3 {
			return l.rate
		}
	}
	return minRate
}

// posterior is what a model makes of one flow, given its counts.
type posterior struct {
	crosses, suffers uint64
	// rate is all of its loss, and own what no fault explains.
	rate, own float64
	// ownLoss is the chance that its own loss is more than a faint background, and
	// outlier that it is so much more than is usual.
	ownLoss, outlier float64
	// clean is the evidence that nothing on its path loses the least rate that matters.
	clean float64
}

func (a *analysis) posteriors(m *model) []posterior {
	var shares []float64
	byGroup, usual := make([]posterior, len(m.groups)), m.usualRate()
	for i, g := range m.groups {
		if g.flows == 0 {
			continue
		}
		var likelihood, ifLossy float64
		ifLossy, shares = m.likelihoodIf(g, func(c *scenario) float64 { return max(c.rate, a.Least) }, shares)
		likelihood, shares = m.weigh(g, shares)
		s := m.strata[g.stratum]
		p := posterior{crosses: s.crosses, clean: likelihood - ifLossy}
		var struck [MaxFaults]float64
		for j, c := range s.cases {
			own := m.levels[c.level].rate
			p.rate, p.own = p.rate+shares[j]*c.rate, p.own+shares[j]*own
			if own > a.Least/2 {
				p.ownLoss += shares[j]
			}
			if own > 2*usual+a.Least/2 {
				p.outlier += shares[j]
			}
			each(c.suffers, func(f int) { struck[f] += shares[j] })
		}
		each(s.crosses, func(f int) {
			if struck[f] > 0.5 {
				p.suffers |= 1 << f
			}
		})
		byGroup[i] = p
	}
	all := make([]posterior, len(a.Flows))
	for flow, g := range m.groupOf {
		all[flow] = byGroup[g]
	}
	return all
}
