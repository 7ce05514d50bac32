package cli

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/lookup/hopinfo"
	"github.com/whichhop/whichhop/internal/token"
	"github.com/whichhop/whichhop/trace"
)

// traceFlags are traceroute's flags.
type traceFlags struct {
	direct                trace.Options // the fields that a flag sets as it is
	ipv4, ipv6            bool
	icmp, tcp, udp        bool
	numeric, every        bool
	source, wait, keyFile string
	wire                  *wireFlags
	protocol              *choice
}

func addTraceFlags(cmd *cobra.Command) *traceFlags {
	t, f := &traceFlags{}, cmd.Flags()
	f.SortFlags = false
	t.direct.OnPortInUse = func(taken uint16) {
		complain(cmd.ErrOrStderr(), fmt.Errorf("source port %d is in use: sending from port %d", t.direct.SourcePort, taken))
	}
	f.BoolVarP(&t.ipv4, "ipv4", "4", false, "use IPv4")
	f.BoolVarP(&t.ipv6, "ipv6", "6", false, "use IPv6")
	f.BoolVarP(&t.icmp, "icmp", "I", false, "probe with ICMP Echo")
	f.BoolVarP(&t.tcp, "tcp", "T", false, "probe with TCP SYN, to port 80 unless -p is given")
	f.BoolVarP(&t.udp, "udp", "U", false, "probe with UDP, to port 53 unless -p is given")
	t.protocol = choiceFlag(cmd, "protocol", "probe with this protocol, to its default port", "udp", "icmp", "tcp")
	f.BoolVarP(&t.numeric, "numeric", "n", false, "do not look up the names of hops")
	f.BoolVarP(&t.every, "extensions", "e", false, "print every field of every extension object")
	f.IntVarP(&t.direct.FirstTTL, "first", "f", 1, "start at this `ttl`")
	f.IntVarP(&t.direct.MaxTTL, "max-hops", "m", 30, "stop at this `ttl`")
	f.IntVarP(&t.direct.Queries, "queries", "q", 3, "`number` of probes for each hop")
	f.IntVarP(&t.direct.Parallel, "sim-queries", "N", 16, "`number` of probes awaited at once")
	f.StringVarP(&t.wait, "wait", "w", "5,3,10", "wait `max[,here,near]`: seconds, then round trips of this and a later hop")
	f.Uint16VarP(&t.direct.Port, "port", "p", 0, "destination `port` of every probe (default 33434)")
	f.Uint16Var(&t.direct.SourcePort, "sport", 0, "source `port` of every probe")
	f.StringVarP(&t.source, "source", "s", "", "send from this `address`")
	f.StringVarP(&t.direct.Interface, "interface", "i", "", "send by the interface of this `name`")
	f.Uint8VarP(&t.direct.TrafficClass, "tos", "t", 0, "type of service or traffic class, as a `number`")
	f.Uint32Var(&t.direct.Mark, "fwmark", 0, "give probes this firewall `mark`, for policy routing")
	f.BoolVar(&t.direct.Multipath, "multipath", false, "find every parallel path")
	f.StringVar(&t.keyFile, "token-file", "", "prove the key in this `file` to the routers")
	t.wire = addWireFlags(cmd)
	return t
}

// addProbeFlags adds the flags that set the size and the pace of probes.
func (t *traceFlags) addProbeFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.FuncP("sendwait", "z", "least `time` between probes: seconds up to 10, milliseconds above", func(text string) error {
		n, err := strconv.ParseFloat(text, 64)
		if inRange := n >= 0 && n <= 86400_000; err != nil || !inRange {
			return errors.New("expected seconds from 0 to 10, or else milliseconds, up to a day")
		}
		if n > 10 {
			n /= 1000
		}
		t.direct.SendWait = time.Duration(n * float64(time.Second))
		return nil
	})
	f.BoolVarP(&t.direct.DontFragment, "dont-fragment", "F", false, "do not let probes be fragmented")
	f.BoolVar(&t.direct.DiscoverMTU, "mtu", false, "find the MTU along the path; implies -F -N 1")
}

// takePacketLen returns the hosts among args. Digits after a host are the packet length.
func (t *traceFlags) takePacketLen(args []string) ([]string, error) {
	last := len(args) - 1
	if last < 1 || args[last] == "" || strings.Trim(args[last], "0123456789") != "" {
		return args, nil
	}
	n, err := strconv.ParseUint(args[last], 10, 30)
	if err != nil {
		return nil, fmt.Errorf("the packet length %s is too large", args[last])
	}
	t.direct.PacketLen = max(int(n), 1) // 0 asks for the smallest probe, not for the default
	return args[:last], nil
}

// lookupFlags say where to learn the AS and the place of an address.
type lookupFlags struct {
	cymru     bool
	databases []string
}

func addLookupFlags(cmd *cobra.Command) *lookupFlags {
	l, f := &lookupFlags{}, cmd.Flags()
	f.BoolVarP(&l.cymru, "as-path-lookups", "A", false, "ask Team Cymru's DNS service for the AS of each hop")
	f.StringArrayVar(&l.databases, "mmdb", nil, "take ASes or places from this MaxMind-format `file`; may be repeated")
	return l
}

func (l *lookupFlags) finder(names bool) (hopinfo.Finder, error) {
	databases, err := hopinfo.OpenDatabases(l.databases)
	if err != nil {
		return hopinfo.Finder{}, fmt.Errorf("--mmdb: %w", err)
	}
	return hopinfo.Finder{Names: names, Cymru: l.cymru, Databases: databases}, nil
}

func (t *traceFlags) options() (o trace.Options, err error) {
	o = t.direct
	o.Protocol = trace.Protocol(t.protocol.value)
	switch {
	case t.ipv4 && t.ipv6:
		return o, errors.New("give only one of -4 and -6")
	case t.icmp && t.tcp, t.udp && (t.icmp || t.tcp):
		return o, errors.New("give only one of -I, -T and -U")
	case t.protocol.given && (t.icmp && o.Protocol != trace.ICMP || t.tcp && o.Protocol != trace.TCP || t.udp && o.Protocol != trace.UDP):
		return o, fmt.Errorf("the flags ask for %s and for another protocol: give only one", o.Protocol)
	case min(o.FirstTTL, o.MaxTTL, o.Queries, o.Parallel) < 1:
		return o, errors.New("-f, -m, -q and -N must be at least 1")
	case t.icmp:
		o.Protocol = trace.ICMP
	case t.tcp:
		o.Protocol = trace.TCP
	case t.udp && o.Port == 0:
		o.Port = 53
	}
	if t.source != "" {
		if o.Source, err = netip.ParseAddr(t.source); err != nil {
			return o, fmt.Errorf("-s %q: expected an IP address", t.source)
		}
	}
	if t.keyFile != "" {
		if o.TokenKey, err = token.ReadKey(t.keyFile); err != nil {
			return o, err
		}
	}
	if err := parseWait(t.wait, &o); err != nil {
		return o, err
	}
	o.Wire, err = t.wire.options()
	return o, err
}

// resolverNetwork is the name by which the resolver knows the family asked for.
func resolverNetwork(ipv4, ipv6 bool, source netip.Addr) string {
	switch {
	case ipv4, !ipv6 && source.Unmap().Is4():
		return "ip4"
	case ipv6, source.Is6():
		return "ip6"
	}
	return "ip"
}

// parseWait reads MAX[,HERE,NEAR]. A factor of 0 turns its rule off.
func parseWait(text string, o *trace.Options) error {
	var seconds float64
	into := []*float64{&seconds, &o.Here, &o.Near}
	for i, field := range strings.Split(text, ",") {
		n, err := strconv.ParseFloat(field, 64)
		inRange := n >= 0.001 && n <= 86400 || n == 0 && i > 0
		if err != nil || i >= len(into) || !inRange {
			return fmt.Errorf("-w %q: expected seconds from 0.001 to 86400 and up to two factors, as in 5,3,10", text)
		}
		if n == 0 {
			n = -1
		}
		*into[i] = n
	}
	o.Wait = time.Duration(seconds * float64(time.Second))
	return nil
}
