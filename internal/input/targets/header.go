package targets

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// content is what a cell looks like, or what a header says that its column holds.
type content int

const (
	unknown content = iota
	word            // might be a host's name, or any other word
	name
	address
)

func contentOf(cell string) content {
	t, err := Parse(cell)
	switch _, prefixErr := netip.ParsePrefix(cell); {
	case prefixErr == nil || isAddress(t.Host):
		return address
	case err != nil || Check(t.Host) != nil:
		return unknown
	case t.Scheme != "" || domain.MatchString(t.Host):
		return name
	}
	return word
}

var (
	domain = regexp.MustCompile(`.\.\pL[\pL\d-]+\.?$`)

	addressWords = strings.Fields("ip ips ipv4 ipv6 ip4 ip6 ipaddr ipaddress address addresses addr adresse ipadresse target targets destination dest dst")
	nameWords    = strings.Fields("host hosts hostname hostnames fqdn url urls domain domains dnsname endpoint")
	// These go with the words above, as in "management IP", or head a column alone.
	fillerWords = strings.Fields("name names device devices servers routers management mgmt primary public private loopback dns ansible v4 v6")
	// These head a column too, but hosts are also called so.
	doubtfulWords = strings.Fields("server router switch node")
	otherWords    = strings.Fields("mac email mail street postal port gateway mask netmask subnet")
)

func wordsOf(header string) []string {
	return strings.FieldsFunc(strings.ToLower(header), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
}

func anyOf(words, among []string) bool {
	return slices.ContainsFunc(words, func(w string) bool { return slices.Contains(among, w) })
}

// promiseOf says what a column with this header should hold.
func promiseOf(header string) content {
	switch words := wordsOf(header); {
	case anyOf(words, otherWords):
		return unknown
	case anyOf(words, addressWords):
		return address
	case anyOf(words, nameWords):
		return name
	case anyOf(words, fillerWords), anyOf(words, doubtfulWords):
		return word
	}
	return unknown
}

// isHeader reports whether a cell names a column of hosts. "IP address" does, and
// "host-7" and "ip.example" do not.
func isHeader(cell string) bool {
	if strings.ContainsAny(cell, " (") {
		return promiseOf(cell) >= name && !slices.ContainsFunc(strings.Fields(cell), func(f string) bool { return contentOf(f) >= name })
	}
	words, known := wordsOf(cell), slices.Concat(addressWords, nameWords, fillerWords, doubtfulWords)
	return len(words) > 0 && !strings.Contains(cell, ".") && !slices.ContainsFunc(words, func(w string) bool { return !slices.Contains(known, w) })
}

// mightBeHost is true of a header such as "server" or "mgmt-host".
func mightBeHost(header string) bool {
	return contentOf(header) == word && (anyOf(wordsOf(header), doubtfulWords) || promiseOf(header) == word || strings.Contains(header, "-"))
}
