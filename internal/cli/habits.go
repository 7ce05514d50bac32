package cli

import (
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// habit is a flag of mtr or traceroute that is not also ours. docs/habits.md has
// a row for each.
type habit struct {
	// names holds its spellings, such as "-j --json".
	names string
	// ours is what it is read as, with a final "=" if it takes a value.
	ours string
	// advice, if set, says why it is not offered, and what to do.
	advice string
	// clash, if set, is true of a value that our flag of the same letter cannot take.
	clash func(value string) bool
	// wanted is what our flag of that letter does take.
	wanted string
}

// packetLen stands for the argument after the hosts.
const packetLen = "PACKETLEN="

const (
	useFormats   = "use --format json or --format csv"
	useProtocols = "probes are UDP, ICMP with -I, or TCP with -T"
)

var habits = []habit{
	{names: "-j --json", ours: "--format=json"},
	{names: "-C --csv", ours: "--format=csv"},
	{names: "--no-dns", ours: "--numeric"},
	{names: "-b --show-ips"}, // addresses are always shown
	{names: "--curses"},
	{names: "-u", ours: "--protocol=udp"},
	{names: "-P", ours: "--port="},
	{names: "-M --mark", ours: "--fwmark="},
	{names: "--module", ours: "--protocol="},
	{names: "-L --localport", ours: "--sport="},
	{names: "-a --address", ours: "--source="},
	{names: "-Q", ours: "--tos="},
	{names: "--first-ttl", ours: "--first="},
	{names: "--max-ttl", ours: "--max-hops="},
	{names: "--psize", ours: packetLen},
	{names: "--filename", ours: "--targets="},
	{names: "-G --gracetime -Z --timeout", ours: "--wait="},
	{names: "--mpls", ours: "--extensions"},
	{names: "--report-cycles", ours: "--count="},
	{names: "--report-wide", ours: "--report"},
	{names: "-z --aslookup", ours: "--as-path-lookups", clash: isNoNumber, wanted: "the time between probes"},
	{names: "-w", ours: "--report", clash: isNoNumber, wanted: "the seconds to wait"},
	{names: "-t", clash: isNoNumber, wanted: "a type of service"},
	{names: "-s", ours: packetLen, clash: isNumber, wanted: "a source address"},
	{names: "-i", ours: "--interval=", clash: isNoInterface, wanted: "an interface"},
	{names: "-p --split", advice: useFormats + "; here -p takes a port", clash: isNoNumber},
	{names: "-x --xml --raw", advice: useFormats},
	{names: "-l --flowlabel", advice: "for mtr's raw output use --format jsonl with watch; in place of a flow label, --sport picks a flow"},
	{names: "-o --order --displaymode --gtk", advice: "watch fits its columns to the screen, and --format csv has them all"},
	{names: "-y --ipinfo", advice: "use -A for AS numbers, and --mmdb FILE for places"},
	{names: "--max-unknown", advice: "use -m to limit the hops"},
	{names: "-B --bitpattern", advice: "leave it out, since the payload identifies each probe"},
	{names: "-S --sctp -D --dccp -UL", advice: useProtocols},
	{names: "-O --options", advice: "leave it out: " + useProtocols},
	{names: "-g --gateway", advice: "choose the way out with -i, -s or --fwmark"},
	{names: "-d --debug", advice: `to see the packets, capture them and use "whichhop decode"`},
	{names: "--back", advice: "trace from the far end to see the way back"},
	{names: "-V --version", advice: `type "whichhop --version"`},
}

func findHabit(name string) (habit, bool) {
	for _, h := range habits {
		if strings.Contains(" "+h.names+" ", " "+name+" ") {
			return h, true
		}
	}
	return habit{}, false
}

func (h habit) takesValue() bool { return strings.HasSuffix(h.ours, "=") }

func isNumber(text string) bool {
	_, err := strconv.ParseFloat(text, 64)
	return err == nil
}

// isNoNumber is true of further flags and of a host, and not of a mistake such as "5s".
func isNoNumber(text string) bool {
	if _, err := netip.ParseAddr(text); err == nil || text == "" {
		return true
	}
	return !isNumber(text) && !strings.ContainsAny(text[:1], "0123456789.+")
}

func isNoInterface(text string) bool { return isNumber(text) && !isInterface(text) }

func isInterface(name string) bool {
	_, err := net.InterfaceByName(name)
	return err == nil
}
