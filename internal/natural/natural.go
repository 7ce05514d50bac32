// Package natural orders and lists names that end in numbers, as people do.
package natural

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// Compare puts the shorter name first, so that m2 comes before m10.
func Compare(a, b string) int { return cmp.Or(len(a)-len(b), cmp.Compare(a, b)) }

// List gives each name once, in order and briefly, as in "core-1–2, 4–8".
func List(names []string) string {
	names = slices.Compact(slices.SortedFunc(slices.Values(names), Compare))
	split := func(name string) (stem string, number int) {
		stem = strings.TrimRight(name, "0123456789")
		number, err := strconv.Atoi(name[len(stem):])
		if err != nil {
			return name, -2 // which nothing follows
		}
		return stem, number
	}
	var parts []string
	for i, before := 0, ""; i < len(names); i++ {
		stem, number := split(names[i])
		part, first := names[i], i
		if stem == before {
			part = part[len(stem):]
		}
		for ; i+1 < len(names); i++ {
			if nextStem, next := split(names[i+1]); nextStem != stem || next != number+i+1-first {
				break
			}
		}
		if i > first {
			part += "–" + names[i][len(stem):]
		}
		if parts, before = append(parts, part), stem; number < 0 {
			before = ""
		}
	}
	return strings.Join(parts, ", ")
}
