package policy

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"path"
	"slices"
	"strings"
	"unicode"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/textfile"
)

const (
	maxFile     = 1 << 20
	maxRules    = 32
	maxPrefixes = 1000 // of one rule
	maxRate     = 100_000_000
)

// Load reads a configuration file. An error gives the file, the line, the key
// and what was expected there.
func Load(file string) (*Policy, error) {
	text, err := textfile.Read(file, maxFile)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration: %w", err)
	}
	p, err := Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s:%w", file, err)
	}
	return p, nil
}

// Parse reads a configuration. An error starts with the line's number.
func Parse(text []byte) (*Policy, error) {
	entries, err := flatten(text)
	if err != nil {
		return nil, err
	}
	p := &Policy{ErrorsPerSecond: 1000, PerSourcePerSecond: 100, MarkMask: 0x00F00000, LogGroup: 5837}
	var ruleLines []int
	for _, e := range entries {
		if err := p.apply(e); err != nil {
			return nil, fmt.Errorf("%d: %q: %w", e.line, e.key, err)
		}
		if len(p.Rules) > len(ruleLines) {
			ruleLines = append(ruleLines, e.line)
		}
	}
	for i, r := range p.Rules {
		if len(r.From) == 0 {
			return nil, fmt.Errorf(`%d: "rule.from": expected in every rule, with at least one prefix such as "10.0.0.0/8"`, ruleLines[i])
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
		p.Rules = append(p.Rules, Rule{Fields: Index | Address | Name | MTU})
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
		known = []string{"[[rule]]", "[node]", "[limits]", "[intercept]", "[wire]"}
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

func (p *Policy) lastRule() *Rule { return &p.Rules[len(p.Rules)-1] }

var settings = map[string]func(*Policy, entry) error{
	"rule.from":       func(p *Policy, e entry) error { return p.lastRule().setFrom(e) },
	"rule.interfaces": func(p *Policy, e entry) error { return p.lastRule().setInterfaces(e) },
	"rule.reveal":     func(p *Policy, e entry) error { return wordSet(&p.lastRule().Reveal, e, revealWords) },
	"rule.fields":     func(p *Policy, e entry) error { return wordSet(&p.lastRule().Fields, e, fieldWords) },
	"node.name":       (*Policy).setNodeName,
	"node.addresses":  (*Policy).setNodeAddresses,
	"wire.layout":     (*Policy).setLayout,

	"limits.errors_per_second":     func(p *Policy, e entry) error { return number(&p.ErrorsPerSecond, e, maxRate) },
	"limits.per_source_per_second": func(p *Policy, e entry) error { return number(&p.PerSourcePerSecond, e, maxRate) },
	"intercept.mark_mask":          func(p *Policy, e entry) error { return number(&p.MarkMask, e, math.MaxUint32) },
	"intercept.log_group":          func(p *Policy, e entry) error { return number(&p.LogGroup, e, math.MaxUint16) },
}

func (r *Rule) setFrom(e entry) error {
	if e.shape != list || len(e.words) > maxPrefixes {
		return fmt.Errorf(`expected a list of up to %d prefixes, such as ["10.0.0.0/8"]`, maxPrefixes)
	}
	var all []netip.Prefix
	for _, word := range e.words {
		prefix, err := netip.ParsePrefix(word)
		if a, notAddr := netip.ParseAddr(word); notAddr == nil && a.Zone() == "" {
			prefix, err = netip.PrefixFrom(a, a.BitLen()), nil
		}
		if err != nil || prefix.Addr().Is4In6() {
			return fmt.Errorf(`expected a prefix such as "10.0.0.0/8" or "fd00::/8", not %q`, word)
		}
		if prefix != prefix.Masked() {
			return fmt.Errorf("%q has host bits set; expected %q or %q", word, prefix.Masked(), prefix.Addr())
		}
		all = append(all, prefix)
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	for _, prefix := range all {
		if len(r.From) == 0 || !r.From[len(r.From)-1].Overlaps(prefix) {
			r.From = append(r.From, prefix)
		}
	}
	return nil
}

func (r *Rule) setInterfaces(e entry) error {
	if e.shape != list || len(e.words) == 0 {
		return errors.New(`expected a list of names or patterns, such as ["swp*"]; leave the key out to match any interface`)
	}
	for _, word := range e.words {
		if _, err := path.Match(word, ""); err != nil || word == "" {
			return fmt.Errorf(`expected a name or a pattern such as "swp*", not %q`, word)
		}
	}
	r.Interfaces = e.words
	return nil
}

func (p *Policy) setNodeName(e entry) error {
	if e.shape != text || len(e.value) > 63 || strings.ContainsFunc(e.value, unicode.IsControl) {
		return errors.New("expected a name in quotes, of up to 63 bytes and without control characters")
	}
	p.NodeName = e.value
	return nil
}

func (p *Policy) setNodeAddresses(e entry) error {
	if e.shape != list {
		return errors.New(`expected a list of addresses, such as ["10.255.0.1"]`)
	}
	for _, word := range e.words {
		a, err := netip.ParseAddr(word)
		if err != nil || !a.IsGlobalUnicast() || a.Zone() != "" {
			return fmt.Errorf(`expected a unicast address such as "10.255.0.1", not %q`, word)
		}
		p.NodeAddresses = append(p.NodeAddresses, a.Unmap())
	}
	return nil
}

func (p *Policy) setLayout(e entry) error {
	switch strings.ToLower(e.value) {
	case "rfc5837":
		p.Wire.Layout = icmpext.LayoutRFC5837
	case "2007":
		p.Wire.Layout = icmpext.Layout2007
	default:
		return errors.New(`expected "rfc5837" or "2007"`)
	}
	return nil
}
