package policy

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/internal/input/textfile"
)

const (
	maxFile     = 1 << 20
	maxRules    = 32
	maxPrefixes = 1000   // of one rule
	maxWords    = 10_000 // of any other list
	maxText     = 4096   // bytes of a key or a value
	maxKeys     = 1000
	maxDepth    = 8 // of dotted keys, lists and inline tables
	maxPayload  = 512
	maxRate     = 100_000_000
)

// Load reads a configuration file. An error gives the file, the line, the key
// and what was expected there.
func Load(file string) (*Policy, error) {
	text, err := textfile.Read(file, maxFile)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration: %w", err)
	}
	p, err := parse(text, filepath.Dir(file))
	if err != nil {
		return nil, fmt.Errorf("%s:%.1000w", file, err)
	}
	return p, nil
}

func defaults() *Policy {
	anyone := Prefixes{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	return &Policy{
		Probe:           Probe{LocalFrom: anyone},
		Underlay:        Tunnels{From: anyone, Objects: InterfaceObjects | NodeObject | MPLSObject, MaxPayload: maxPayload},
		ErrorsPerSecond: 1000, ProbesPerSecond: 1000, UnderlayPerSecond: 1000, PerSourcePerSecond: 100,
		LogGroup: 5837,
	}
}

// parse reads a configuration. An error starts with the line's number.
func parse(text []byte, folder string) (*Policy, error) {
	entries, err := flatten(text)
	if err != nil {
		return nil, err
	}
	p := defaults()
	p.folder = folder
	for _, e := range entries {
		if err := p.apply(e); err != nil {
			return nil, fmt.Errorf("%d: %.80q: %w", e.line, e.key, err)
		}
	}
	for _, e := range slices.Backward(entries) { // the two classes are judged together
		if err := p.Wire.Validate(); err != nil && strings.HasSuffix(e.key, "_class") {
			return nil, fmt.Errorf("%d: %q: %w", e.line, e.key, err)
		}
	}
	for _, r := range p.Rules {
		if len(r.From) == 0 {
			return nil, fmt.Errorf(`%d: "rule.from": expected in every rule, with at least one prefix such as "10.0.0.0/8"`, r.Line)
		}
	}
	return p, nil
}

func (p *Policy) apply(e entry) error {
	switch set := settings[e.key]; {
	case e.key == "rule" && e.shape == tableInList:
		if len(p.Rules) == maxRules {
			return fmt.Errorf("expected at most %d rules", maxRules)
		}
		p.Rules = append(p.Rules, Rule{Line: e.line, Fields: Index | Address | Name | MTU})
		return nil
	case e.key == "rule", strings.HasPrefix(e.key, "rule.") && len(p.Rules) == 0:
		return errors.New("expected [[rule]], in double brackets, before each rule")
	case set != nil:
		return set(p, e)
	case keysUnder(e.key) != nil && e.shape == table:
		return nil
	case keysUnder(e.key) != nil:
		return fmt.Errorf("expected [%s], in single brackets", e.key)
	}
	section, _, _ := strings.Cut(e.key, ".")
	known := keysUnder(section)
	if known == nil {
		known = []string{"[[rule]]", "[node]", "[probe]", "[underlay]", "[transit]", "[limits]", "[intercept]", "[wire]", "[metrics]"}
	}
	return fmt.Errorf("unknown key; expected one of %s", strings.Join(known, ", "))
}

func keysUnder(section string) (keys []string) {
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		if rest, ok := strings.CutPrefix(key, section+"."); ok {
			keys = append(keys, rest)
		}
	}
	return keys
}
