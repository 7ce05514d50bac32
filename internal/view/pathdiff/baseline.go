package pathdiff

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"iter"
	"strings"

	"github.com/whichhop/whichhop/internal/input/saved"
	"github.com/whichhop/whichhop/trace"
)

// maxBaseline bounds the JSON that a baseline keeps.
const maxBaseline = 1 << 30

// Baseline is the old traces, for new ones to be compared with in any order.
// It keeps their JSON, which is several times smaller than their values.
type Baseline struct {
	entries []entry
	waiting map[key][]int
	size    int
}

type entry struct {
	target trace.Target
	made   Made
	json   []byte // nil once it has been compared
}

// key is a target as it was asked for, so that a name may move to another address.
type key struct {
	name string
	ipv4 bool
}

func keyOf(t trace.Target) key {
	return key{strings.ToLower(strings.TrimSuffix(cmp.Or(t.Name, t.Address.String()), ".")), t.Address.Is4()}
}

// Add keeps an old trace.
func (b *Baseline) Add(t saved.Trace) error {
	var compact bytes.Buffer
	if err := json.Compact(&compact, t.JSON); err != nil {
		return err
	}
	if b.size += compact.Len(); b.size > maxBaseline {
		return fmt.Errorf("the old traces are over the limit of %d GiB", maxBaseline>>30)
	}
	if b.waiting == nil {
		b.waiting = map[key][]int{}
	}
	k := keyOf(t.Target)
	b.waiting[k] = append(b.waiting[k], len(b.entries))
	b.entries = append(b.entries, entry{t.Target, madeOf(t.Result), bytes.Clone(compact.Bytes())})
	return nil
}

// Compare compares a new trace with the first unused old one to its target.
func (b *Baseline) Compare(now trace.Result) (Diff, error) {
	k := keyOf(now.Target)
	if queue := b.waiting[k]; len(queue) > 0 {
		e := &b.entries[queue[0]]
		was, err := saved.Parse(e.json)
		b.waiting[k], e.json = queue[1:], nil
		return Compare(was.Result, now), err
	}
	d := newDiff(now.Target, []Change{{Subject: Target, Action: Added, Message: "only in the new file"}})
	d.New = madeOf(now)
	return d, nil
}

// Rest yields the old traces that no new one was compared with.
func (b *Baseline) Rest() iter.Seq[Diff] {
	return func(yield func(Diff) bool) {
		for _, e := range b.entries {
			d := newDiff(e.target, []Change{{Subject: Target, Action: Removed, Message: "only in the old file"}})
			if d.Old = e.made; e.json != nil && !yield(d) {
				return
			}
		}
	}
}
