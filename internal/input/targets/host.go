package targets

import (
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"unicode"

	"github.com/whichhop/whichhop/internal/lookup/hostname"
)

const maxName = 254 // with a final dot

// Target is a host, and what was written around it.
type Target struct {
	// Host is an address or a name.
	Host string
	// Port is zero if none was written.
	Port uint16
	// Scheme is that of a URL, in lower case.
	Scheme string
}

// Parse finds the host in a target as people paste it: bare, in a URL, with a
// port, in brackets, or as a /32 or /128. It does not judge a name: see [Check].
func Parse(text string) (t Target, err error) {
	text = strings.TrimSpace(text)
	if _, err := netip.ParseAddr(text); err == nil || !strings.ContainsAny(text, ":/[") {
		return Target{Host: text}, nil
	}
	if before, bits, ok := strings.Cut(text, "/"); ok && isAddress(before) && isNumber(bits) {
		if p, err := netip.ParsePrefix(text); err != nil || !p.IsSingleIP() {
			return t, fmt.Errorf("%q is a prefix: give single addresses", text)
		}
		return Target{Host: before}, nil
	}
	link := text
	if !strings.Contains(text, "://") {
		link = "//" + text
	}
	// The path may hold anything, and people do not escape the % of a zone.
	scheme, rest, _ := strings.Cut(link, "//")
	if end := strings.IndexAny(rest, "/?#"); end >= 0 {
		rest = rest[:end]
	}
	rest = rest[strings.LastIndex(rest, "@")+1:]
	u, err := url.Parse(scheme + "//" + strings.ReplaceAll(strings.ReplaceAll(rest, "%25", "%"), "%", "%25"))
	if err != nil || u.Hostname() == "" || strings.Contains(u.Hostname(), ":") && !strings.HasPrefix(rest, "[") {
		if scheme != "" { // a URL's password is not repeated
			text = scheme + "//" + rest
		}
		return t, notAHost(text)
	}
	port, err := strconv.ParseUint(u.Port(), 10, 16)
	if (u.Port() != "" || strings.HasSuffix(rest, ":")) && (err != nil || port == 0) {
		return t, fmt.Errorf("%.80q: expected a port from 1 to 65535 after the colon", rest)
	}
	return Target{Host: u.Hostname(), Port: uint16(port), Scheme: u.Scheme}, nil
}

// PortFor returns the port that the target asks probes of a protocol to go to, or
// zero. A URL's port, written or implied, is one of TCP.
func (t Target) PortFor(protocol string) uint16 {
	switch {
	case protocol == "icmp", t.Scheme != "" && t.Scheme != protocol && protocol != "tcp":
		return 0
	case t.Port == 0 && t.Scheme != "":
		port, _ := net.LookupPort(protocol, t.Scheme) // an unknown scheme implies none
		return uint16(port)
	}
	return t.Port
}

// Check says why host is neither an address nor a name, so that it need not be
// put to a resolver. If it passes, it is printable.
func Check(host string) error {
	foreign := func(text, allowed string) bool {
		return strings.ContainsFunc(text, func(r rune) bool {
			return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(allowed, r)
		})
	}
	if len(host) > maxName {
		return fmt.Errorf("%.40q... is too long for a host name", host)
	}
	if isAddress(host) && !foreign(host, ".:%-_@+") {
		return nil
	}
	if _, err := netip.ParsePrefix(host); err == nil {
		return fmt.Errorf("%q is a prefix: give single addresses", host)
	}
	if strings.ContainsAny(host, " \t,;") {
		return fmt.Errorf("%q has several fields: expected one address or host name", host)
	}
	name, err := hostname.ASCII(host)
	if err != nil {
		return err
	}
	// No top-level domain is a number, and some resolvers read 010.1 as 8.0.0.1.
	labels := strings.Split(strings.TrimSuffix(name, "."), ".")
	if last := labels[len(labels)-1]; foreign(name, ".-_") || last == "" || isNumber(last) {
		return notAHost(host)
	}
	return nil
}

func notAHost(text string) error {
	return fmt.Errorf("%.254q is neither an IP address nor a host name", text)
}

func isAddress(text string) bool {
	_, err := netip.ParseAddr(text)
	return err == nil
}

func isNumber(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }
