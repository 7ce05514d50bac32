package targets

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const maxInventory = 100_000

var (
	section      = regexp.MustCompile(`^\[([^\s:\]]+)(?::(\w+))?\]\s*(?:;.*)?$`)
	withVariable = regexp.MustCompile(`^[^\s,;]+\s+\w+=`)
	hostRange    = regexp.MustCompile(`\[(?:([0-9]{1,9}):([0-9]{1,9})|([a-z]):([a-z]))(?::([1-9][0-9]{0,8}))?\]`)
	hostVariable = regexp.MustCompile(`(?:^|\s)ansible_(?:ssh_)?host\s*=\s*("[^"]*"|'[^']*'|\S*)`)

	errLargeInventory = fmt.Errorf("the inventory is over the limit of %d hosts", maxInventory)
)

// isInventory reports whether only an Ansible inventory would have this line.
func isInventory(text string) bool {
	if !strings.ContainsAny(text, "[=") {
		return false
	}
	if group := section.FindStringSubmatch(text); group != nil {
		return !isAddress(group[1])
	}
	return withVariable.MatchString(text) || hostRange.MatchString(text)
}

// inventory reads the rest of an Ansible inventory in INI form, and gives each host
// once. It reads to the end first, since any mention of a host may give its address.
func (l *list) inventory(given []string, yield func(Line) bool) {
	var lines []Line
	place, named := map[string]int{}, 0
	kind := "hosts"
	for r, ok := l.next(); ok && l.err == nil; r, ok = l.next() {
		text := bare(r.text)
		group, variable := section.FindStringSubmatch(text), hostVariable.FindStringSubmatch(text)
		switch {
		case len(lines) > maxInventory || named > 10*maxInventory:
			l.err = errLargeInventory
		case r.tooLong:
			lines = append(lines, r.fail(errLongLine))
		case text == "" || strings.HasPrefix(strings.TrimSpace(r.text), ";"):
		case group != nil:
			kind = strings.ToLower(group[2])
		case kind == "vars" && variable != nil:
			lines = append(lines, r.fail(errors.New("ansible_host is read only on a host's own line, and not for a group")))
		case kind != "vars" && kind != "children":
			names, err := expand(strings.Fields(text)[0])
			if err != nil {
				lines = append(lines, r.fail(err))
			}
			named += len(names)
			for _, name := range names {
				line := r.host(name, "")
				if line.Err == nil {
					name = line.Host // without its port, which is that of SSH
				}
				if variable != nil {
					line = r.host(bare(variable[1]), name)
				}
				line.Port = 0
				if i, known := place[name]; known && variable != nil {
					lines[i] = line
				} else if !known && (variable != nil || !slices.Contains(given, name)) {
					place[name], lines = len(lines), append(lines, line)
				}
			}
		}
	}
	if len(lines) > maxInventory {
		l.err = errLargeInventory
	}
	for _, line := range lines {
		if l.err != nil || !yield(line) {
			return
		}
	}
}

// expand turns ranges such as web[01:20], db-[a:f] and r[0:10:2] into names.
func expand(pattern string) (names []string, err error) {
	m := hostRange.FindStringSubmatch(pattern)
	if m == nil {
		return []string{pattern}, nil
	}
	before, after, _ := strings.Cut(pattern, m[0])
	first, _ := strconv.Atoi(m[1]) // the pattern admits only small numbers
	last, _ := strconv.Atoi(m[2])
	step, _ := strconv.Atoi(m[5])
	format := fmt.Sprintf("%%s%%0%dd%%s", len(m[1]))
	if m[3] != "" {
		first, last, format = int(m[3][0]), int(m[4][0]), "%s%c%s"
	}
	if first > last {
		return nil, fmt.Errorf("the range %s runs backwards", m[0])
	}
	ends, err := expand(after)
	for i := first; i <= last && err == nil; i += max(step, 1) {
		if len(names)+len(ends) > maxInventory || len(pattern) > maxName {
			return nil, errLargeInventory
		}
		for _, end := range ends {
			names = append(names, fmt.Sprintf(format, before, i, end))
		}
	}
	return names, err
}
