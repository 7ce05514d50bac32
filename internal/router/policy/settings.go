package policy

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/token"
)

func (p *Policy) lastRule() *Rule { return &p.Rules[len(p.Rules)-1] }

var settings = map[string]func(*Policy, entry) error{
	"rule.from":            func(p *Policy, e entry) error { return p.lastRule().From.set(e) },
	"rule.interfaces":      func(p *Policy, e entry) error { return p.lastRule().Interfaces.set(e) },
	"rule.vrfs":            func(p *Policy, e entry) error { return p.lastRule().VRFs.set(e) },
	"rule.reveal":          func(p *Policy, e entry) error { return wordSet(&p.lastRule().Reveal, e, revealWords) },
	"rule.fields":          func(p *Policy, e entry) error { return wordSet(&p.lastRule().Fields, e, fieldWords) },
	"rule.hide":            (*Policy).setHide,
	"wire.max_quote":       (*Policy).setMaxQuote,
	"intercept.forwarding": (*Policy).setForwarding,
	"rule.token_file":      (*Policy).setTokenFile,
	"node.name":            (*Policy).setNodeName,
	"node.addresses":       (*Policy).setNodeAddresses,
	"metrics.listen":       (*Policy).setMetricsListen,
	"wire.outgoing_sub":    (*Policy).setOutgoingSub,
	"wire.layout":          (*Policy).setLayout,
	"wire.multipath_class": func(p *Policy, e entry) error { return number(&p.Wire.MultipathClass, e, math.MaxUint8) },
	"wire.underlay_class":  func(p *Policy, e entry) error { return number(&p.Wire.UnderlayClass, e, math.MaxUint8) },

	"underlay.from":          func(p *Policy, e entry) error { return p.Underlay.From.set(e) },
	"underlay.objects":       func(p *Policy, e entry) error { return wordSet(&p.Underlay.Objects, e, objectWords) },
	"underlay.max_payload":   func(p *Policy, e entry) error { return number(&p.Underlay.MaxPayload, e, maxPayload) },
	"underlay.propagate_ttl": func(p *Policy, e entry) error { return flag(&p.Underlay.PropagateTTL, e) },

	"transit.decapsulate": func(p *Policy, e entry) error { return wordSet(&p.Decapsulate, e, outerWords) },

	"probe.enabled":       func(p *Policy, e entry) error { return flag(&p.Probe.Enabled, e) },
	"probe.local_from":    func(p *Policy, e entry) error { return p.Probe.LocalFrom.set(e) },
	"probe.neighbor_from": func(p *Policy, e entry) error { return p.Probe.NeighborFrom.set(e) },
	"probe.by_name":       func(p *Policy, e entry) error { return p.Probe.ByName.set(e) },
	"probe.by_index":      func(p *Policy, e entry) error { return p.Probe.ByIndex.set(e) },
	"probe.by_address":    func(p *Policy, e entry) error { return p.Probe.ByAddress.set(e) },
	"probe.interfaces":    func(p *Policy, e entry) error { return p.Probe.Interfaces.set(e) },

	"limits.underlay_per_second":   func(p *Policy, e entry) error { return number(&p.UnderlayPerSecond, e, maxRate) },
	"limits.probes_per_second":     func(p *Policy, e entry) error { return number(&p.ProbesPerSecond, e, maxRate) },
	"limits.errors_per_second":     func(p *Policy, e entry) error { return number(&p.ErrorsPerSecond, e, maxRate) },
	"limits.per_source_per_second": func(p *Policy, e entry) error { return number(&p.PerSourcePerSecond, e, maxRate) },
	"intercept.mark_mask":          func(p *Policy, e entry) error { return number(&p.MarkMask, e, math.MaxUint32) },
	"intercept.log_group":          func(p *Policy, e entry) error { return number(&p.LogGroup, e, math.MaxUint16) },
}

func (ps *Prefixes) set(e entry) error {
	if e.shape != list || len(e.words) > maxPrefixes {
		return fmt.Errorf(`expected a list of up to %d prefixes, such as ["10.0.0.0/8"]`, maxPrefixes)
	}
	var all []netip.Prefix
	for _, word := range e.words {
		prefix, err := ParsePrefix(word)
		if err != nil {
			return err
		}
		all = append(all, prefix)
	}
	*ps = Merged(all)
	return nil
}

// ParsePrefix also reads a bare address, and refuses a prefix with host bits.
func ParsePrefix(word string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(word)
	if a, notAddr := netip.ParseAddr(word); notAddr == nil && a.Zone() == "" {
		prefix, err = netip.PrefixFrom(a, a.BitLen()), nil
	}
	if err != nil || prefix.Addr().Is4In6() {
		return prefix, fmt.Errorf(`expected a prefix such as "10.0.0.0/8" or "fd00::/8", not %q`, word)
	}
	if prefix != prefix.Masked() {
		return prefix, fmt.Errorf("%q has host bits set; expected %q or %q", word, prefix.Masked(), prefix.Addr())
	}
	return prefix, nil
}

func (ps *Patterns) set(e entry) error {
	if e.shape != list || len(e.words) == 0 {
		return errors.New(`expected a list of names or patterns, such as ["swp*"]; leave the key out to match any`)
	}
	for _, word := range e.words {
		if _, err := path.Match(word, ""); err != nil || word == "" {
			return fmt.Errorf(`expected a name or a pattern such as "swp*", not %q`, word)
		}
	}
	*ps = e.words
	return nil
}

func (p *Policy) setHide(e entry) error {
	if e.shape != list {
		return errors.New(`expected a list of names or patterns, such as ["mgmt*"]`)
	}
	if len(e.words) == 0 {
		return nil
	}
	return p.lastRule().Hide.set(e)
}

func (p *Policy) setMaxQuote(e entry) error {
	const least, most = 128, 1232 // what RFC 4884 demands, and what ICMPv6 has room for
	if number(&p.MaxQuote, e, most) != nil || p.MaxQuote < least {
		return fmt.Errorf("expected a number of bytes from %d to %d", least, most)
	}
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

func (p *Policy) setForwarding(e entry) error {
	i := slices.Index(forwardingWords, strings.ToLower(e.value))
	if i < 0 {
		return fmt.Errorf("expected one of %q", forwardingWords)
	}
	p.Forwarding = Forwarding(i)
	return nil
}

func (p *Policy) setOutgoingSub(e entry) error {
	form := strings.ToLower(e.value)
	if form != "role" && form != "class7" {
		return errors.New(`expected "role" or "class7"`)
	}
	p.Wire.Class7 = form == "class7"
	return nil
}

// setMetricsListen takes no host names, since DNS may be what has failed.
func (p *Policy) setMetricsListen(e entry) (err error) {
	if e.shape == text && e.value == "" {
		return nil
	}
	address := strings.Replace(strings.ToLower(e.value), "localhost:", "127.0.0.1:", 1)
	if strings.HasPrefix(address, ":") {
		address = "[::]" + address
	}
	if p.MetricsListen, err = netip.ParseAddrPort(address); err != nil || p.MetricsListen.Port() == 0 {
		return errors.New(`expected an address and a port, such as "127.0.0.1:9837"`)
	}
	return nil
}

func (p *Policy) setTokenFile(e entry) (err error) {
	if e.shape != text || e.value == "" {
		return errors.New("expected the name of a key file, in quotes")
	}
	if !filepath.IsAbs(e.value) {
		e.value = filepath.Join(p.folder, e.value)
	}
	p.lastRule().Key, err = token.ReadKey(e.value)
	return err
}

func flag(into *bool, e entry) error {
	if e.shape != boolean {
		return errors.New("expected true or false")
	}
	*into = e.value == "true"
	return nil
}
