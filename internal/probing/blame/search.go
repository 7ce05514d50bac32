package blame

import (
	"cmp"
	"math"
	"slices"
)

const (
	// partialPenalty is how much more evidence a fault needs if it spares some of its flows.
	partialPenalty = 2
	// maxTogether bounds the faults that are challenged two and three at a time too.
	maxTogether = 4
)

// class is the parts that exactly the same flows cross.
type class struct {
	parts, flows []int
	divisible    bool
}

type analysis struct {
	Data
	sent, lost int
	// flowsOf holds, by part, the flows that have been probed.
	flowsOf [][]int
	// classes holds those that could be blamed: some of their flows lost a probe, and some flows avoid them.
	classes []class
	// counts holds each pair of sent and lost that occurs, and countsOf each flow's.
	counts   []group
	countsOf []int32
	// penalty is the evidence that a fault must bring to be worth assuming. It grows
	// with the number of places that could look guilty by chance.
	penalty float64
}

func newAnalysis(d Data) *analysis {
	a := &analysis{Data: d, flowsOf: make([][]int, len(d.Parts)), countsOf: make([]int32, len(d.Flows))}
	a.penalty = max(math.Log(float64(len(d.Parts)))+3, sureMargin+1)
	counts, lossy, probed := map[[2]int]int32{}, make([]bool, len(d.Parts)), 0
	for i, f := range d.Flows {
		g, known := counts[[2]int{f.Sent, f.Lost}]
		if !known {
			g = int32(len(a.counts))
			counts[[2]int{f.Sent, f.Lost}], a.counts = g, append(a.counts, group{sent: float64(f.Sent), lost: float64(f.Lost)})
		}
		a.counts[g].flows++
		if a.countsOf[i] = g; f.Sent == 0 {
			continue
		}
		a.sent, a.lost, probed = a.sent+f.Sent, a.lost+f.Lost, probed+1
		for _, part := range f.Parts {
			a.flowsOf[part], lossy[part] = append(a.flowsOf[part], i), lossy[part] || f.Lost > 0
		}
	}
	var parts []int
	for part, kind := range d.Parts {
		if kind != Span && lossy[part] && len(a.flowsOf[part]) < probed {
			parts = append(parts, part)
		}
	}
	slices.SortStableFunc(parts, func(p, q int) int { return slices.Compare(a.flowsOf[p], a.flowsOf[q]) })
	for i, part := range parts {
		if i == 0 || !slices.Equal(a.flowsOf[part], a.flowsOf[parts[i-1]]) {
			a.classes = append(a.classes, class{flows: a.flowsOf[part]})
		}
		c := &a.classes[len(a.classes)-1]
		c.parts, c.divisible = append(c.parts, part), c.divisible || d.Parts[part] == Divisible
	}
	return a
}

// score is a model's likelihood, less what its faults cost to assume.
func (a *analysis) score(m *model) float64 {
	score := m.likelihood
	for _, f := range m.faults {
		if score -= a.penalty; f.share < 1 {
			score -= partialPenalty
		}
	}
	return score
}

// contest is how a fault fared against the explanations without it.
type contest struct {
	shown  bool
	rivals []int // classes
}

func (c *contest) addRivals(classes ...int) {
	c.rivals = append(c.rivals, classes...)
	slices.Sort(c.rivals)
	c.rivals = slices.Compact(c.rivals)
}

// explain adds faults while they pay for themselves, and then tries to do without
// each in turn. Whatever does better takes over.
func (a *analysis) explain() (*model, []contest) {
	best := a.refit(nil)
	// Where several faults share the flows, the first may not pay until the next is assumed too.
	const lookahead = 2
	for m, ahead := best, 0; ahead <= lookahead && (ahead == 0 || m.quantile(0.95) > a.Least/2 || m.levels[len(m.levels)-1].weight > 0.05); ahead++ {
		more := a.additions(m, nil, 2)
		if len(more) == 0 {
			break
		}
		if m = more[0]; a.score(m) > a.score(best) {
			best, ahead = m, -1
		}
	}
	const maxChanges = 8
	for changes := 0; ; changes++ {
		contests, better := a.contest(best, changes < maxChanges)
		if better == nil {
			return best, contests
		}
		best = better
	}
}

// contest challenges each fault of a model. If mayYield, it stops at any explanation that does better.
func (a *analysis) contest(m *model, mayYield bool) (contests []contest, better *model) {
	beats := func(other *model) bool { return mayYield && a.score(other) > a.score(m)+0.1 }
	for i := range m.faults {
		c, challenger := a.challenge(m, i)
		if beats(challenger) {
			return nil, challenger
		}
		contests = append(contests, c)
	}
	// Several faults may together stand in for others, though none can be replaced alone.
	var lossy []int
	for i, f := range m.faults {
		if contests[i].shown && f.rate <= deadRate && len(lossy) < maxTogether {
			lossy = append(lossy, i)
		}
	}
	for _, together := range pairsAndTriples(lossy) {
		c, challenger := a.challenge(m, together...)
		if beats(challenger) {
			return nil, challenger
		}
		for _, i := range together {
			contests[i].addRivals(c.rivals...)
		}
	}
	return contests, nil
}

func pairsAndTriples(all []int) (sets [][]int) {
	for k, third := range all {
		for j, second := range all[:k] {
			sets = append(sets, []int{second, third})
			for _, first := range all[:j] {
				sets = append(sets, []int{first, second, third})
			}
		}
	}
	return sets
}

func (a *analysis) refit(faults []fault) *model { return a.fit(faults, a.freshLevels(), deadRate) }

// challenge returns how some of a model's faults fare, and the best explanation without them.
func (a *analysis) challenge(m *model, indexes ...int) (c contest, challenger *model) {
	var banned []int
	for _, i := range indexes {
		banned = append(banned, m.faults[i].class)
	}
	without := a.refit(slices.DeleteFunc(slices.Clone(m.faults), func(f fault) bool { return slices.Contains(banned, f.class) }))
	c.shown, challenger = a.score(m)-a.score(without) >= sureMargin, without
	const tries, deepest = 4, 3
	more := a.additions(without, banned, tries)
	// Two or three smaller faults may do what no single one does.
	for depth, from := 1, 0; depth < deepest && len(more) > from && a.score(more[from]) > a.score(challenger); depth++ {
		challenger, from = more[from], len(more)
		more = append(more, a.additions(challenger, banned, 1)...)
	}
	for _, other := range more {
		if a.score(other) > a.score(challenger) {
			challenger = other
		}
		if a.score(m)-a.score(other) < sureMargin {
			for _, f := range other.faults[len(without.faults):] {
				c.addRivals(f.class)
			}
		}
	}
	return c, challenger
}

// additions returns about n models that each have one more fault, the best first.
func (a *analysis) additions(m *model, banned []int, n int) (models []*model) {
	if len(m.faults) == MaxFaults {
		return nil
	}
	var open []int
	for i := range a.classes {
		if !slices.Contains(banned, i) && !slices.ContainsFunc(m.faults, func(f fault) bool { return f.class == i }) {
			open = append(open, i)
		}
	}
	if len(open) == 0 {
		return nil
	}
	candidates := likeliest(a.byFlows(m, open), n)
	for _, c := range likeliest(a.byTotals(m, open), (n+1)/2) {
		if !slices.ContainsFunc(candidates, func(other candidate) bool { return other.class == c.class }) {
			candidates = append(candidates, c)
		}
	}
	for _, c := range candidates {
		faults := append(slices.Clone(m.faults), c.fault)
		// A partial fault that fits may fit as well whole, and a whole one better in part.
		fitted := a.refit(faults)
		if last := &faults[len(faults)-1]; last.share < 1 {
			last.share, last.rate = 1, last.rate*last.share
			if whole := a.refit(faults); a.score(whole) > a.score(fitted) {
				fitted = whole
			}
		}
		models = append(models, fitted)
	}
	slices.SortStableFunc(models, func(x, y *model) int { return cmp.Compare(a.score(y), a.score(x)) })
	return models
}
