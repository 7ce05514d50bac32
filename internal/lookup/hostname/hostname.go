// Package hostname turns names into addresses, and addresses into names
// without letting a slow resolver hold anything up.
package hostname

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

// Resolve returns the address of host, which may be an address itself. network
// is "ip", "ip4" or "ip6".
func Resolve(ctx context.Context, network, host string) (netip.Addr, error) {
	if a, err := netip.ParseAddr(host); err == nil {
		if a = a.Unmap(); network == "ip4" && !a.Is4() || network == "ip6" && a.Is4() {
			return netip.Addr{}, fmt.Errorf("%s is not an IPv%s address", host, network[2:])
		}
		return a, nil
	}
	name, err := ASCII(host)
	if err != nil {
		return netip.Addr{}, err
	}
	found, err := net.DefaultResolver.LookupNetIP(ctx, network, name)
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		return netip.Addr{}, fmt.Errorf("cannot resolve %q: %s", host, dns.Err)
	}
	if err != nil {
		return netip.Addr{}, fmt.Errorf("cannot resolve %q: %w", host, err)
	}
	return found[0].Unmap(), nil
}

// international is the profile for look-ups, but for underscores, which real names have.
var international = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.StrictDomainName(false))

// ASCII returns a name as DNS has it: with letters outside ASCII, in its xn-- form.
func ASCII(name string) (string, error) {
	if !strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII }) {
		return name, nil
	}
	if !utf8.ValidString(name) {
		return "", fmt.Errorf("%q is not UTF-8: save or type it as UTF-8", name)
	}
	ascii, err := international.ToASCII(name)
	if err != nil || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) && !unicode.Is(unicode.Join_Control, r) }) {
		return "", fmt.Errorf("%q is neither an IP address nor a host name", name)
	}
	return ascii, nil
}

// Reverse looks up the names of addresses in the background.
type Reverse struct {
	// Lookup is typically [net.Resolver.LookupAddr].
	Lookup  func(ctx context.Context, address string) ([]string, error)
	Timeout time.Duration
}

// Start begins a look-up. The function returned, to be called once, waits for
// the name. It gives "" if there is none by the timeout or the end of ctx.
func (r Reverse) Start(ctx context.Context, a netip.Addr) func() string {
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	found := make(chan string, 1)
	go func() {
		defer cancel()
		if names, _ := r.Lookup(ctx, a.WithZone("").String()); len(names) > 0 {
			found <- strings.TrimSuffix(names[0], ".")
		}
	}()
	return func() string {
		<-ctx.Done()
		select {
		case name := <-found:
			return name
		default:
			return ""
		}
	}
}
