package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/input/targets"
	"github.com/whichhop/whichhop/internal/lookup/hostname"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/probe"
)

type probeFlags struct {
	name, address, source   string
	index                   uint32
	count, wait, hops, size int
	neighbor, ipv4, ipv6    bool
	format                  *choice
}

func newProbeCommand() *cobra.Command {
	var f probeFlags
	cmd := &cobra.Command{
		Use:   "probe PROXY",
		Short: "Ask a router about one of its interfaces or neighbours",
		Long: `Ask the router PROXY about an interface that ping cannot reach, with PROBE
(RFC 8335). Identify it with one of --name, --index and --address.

Exit status: 0 if the last reply told of an active interface or a usable
neighbour, 1 if not, 2 for a wrong call or a local failure.`,
		Example: `  whichhop probe 192.0.2.1 --name swp1
  whichhop probe 192.0.2.1 --address fe80::1 -c 1
  whichhop probe 192.0.2.1 --neighbor --address 198.51.100.7`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.name, "name", "", "ask about the interface of this name")
	flags.Uint32Var(&f.index, "index", 0, "ask about the interface with this ifIndex")
	flags.StringVar(&f.address, "address", "", "ask about the interface with this IPv4, IPv6 or MAC address")
	flags.BoolVar(&f.neighbor, "neighbor", false, "the address is a neighbour's, not the proxy's own")
	flags.IntVarP(&f.count, "count", "c", 3, "number of requests")
	flags.IntVarP(&f.wait, "wait", "i", 1, "seconds between requests, and to wait for each reply")
	flags.StringVarP(&f.source, "source", "I", "", "send from this address")
	flags.IntVarP(&f.hops, "hop-count", "t", 64, "TTL or hop limit")
	flags.IntVarP(&f.size, "size", "s", 8, "bytes of data after the query")
	flags.BoolVarP(&f.ipv4, "ipv4", "4", false, "reach the proxy over IPv4")
	flags.BoolVarP(&f.ipv6, "ipv6", "6", false, "reach the proxy over IPv6")
	f.format = formatFlag(cmd)
	return cmd
}

func (f *probeFlags) run(cmd *cobra.Command, args []string) error {
	if len(args) != 1 {
		return errors.New(`name one router to ask (see "whichhop probe --help")`)
	}
	query, err := f.query(cmd.Flags().Changed)
	if err != nil {
		return err
	}
	options, err := f.options()
	if err != nil {
		return err
	}
	typed, err := targets.Parse(args[0])
	if err != nil {
		return err
	}
	proxy, err := hostname.Resolve(cmd.Context(), resolverNetwork(f.ipv4, f.ipv6, options.Source), typed.Host)
	if err != nil {
		return err
	}
	out := report.Probe{Out: cmd.OutOrStdout(), Proxy: proxy, Query: query, Neighbor: f.neighbor, JSON: f.format.value == "json"}
	for result, err := range probe.Run(cmd.Context(), proxy, query, options) {
		if err == nil {
			err = out.Result(result)
		}
		if err != nil && !errors.Is(err, context.Canceled) {
			return errors.Join(err, out.Summary())
		}
	}
	if err := out.Summary(); err != nil || out.Good() {
		return err
	}
	if out.Silent() {
		cmd.PrintErrln("whichhop: routers drop PROBE until it is enabled, for this source and this kind of query")
	}
	return errBadAnswer
}

func (f *probeFlags) query(given func(flag string) bool) (probe.Query, error) {
	switch name, index, address := given("name"), given("index"), given("address"); {
	case name && !index && !address:
		return probe.ByName(f.name), nil
	case index && !name && !address:
		return probe.ByIndex(f.index), nil
	case !address || name || index:
		return probe.Query{}, errors.New("give exactly one of --name, --index and --address")
	}
	// Eight pairs of digits between colons would also read as an IPv6 address.
	text := strings.TrimSpace(f.address)
	if mac, err := net.ParseMAC(text); err == nil {
		return probe.ByMAC(mac), nil
	}
	ip, err := netip.ParseAddr(text)
	if err != nil {
		return probe.Query{}, fmt.Errorf("--address %q is not an IPv4, IPv6 or MAC address", f.address)
	}
	return probe.ByAddress(ip), nil
}

func (f *probeFlags) options() (o probe.Options, err error) {
	within := func(flag string, value, low, high int) error {
		if value < low || value > high {
			return fmt.Errorf("%s must be from %d to %d", flag, low, high)
		}
		return nil
	}
	if err := cmp.Or(within("--count", f.count, 1, 1e9), within("--wait", f.wait, 1, 86400),
		within("--hop-count", f.hops, 1, 255), within("--size", f.size, 0, 65000)); err != nil {
		return o, err
	}
	if f.ipv4 && f.ipv6 {
		return o, errors.New("give only one of -4 and -6")
	}
	o = probe.Options{
		Neighbor: f.neighbor, Count: f.count, Wait: time.Duration(f.wait) * time.Second, HopCount: uint8(f.hops), Data: make([]byte, f.size),
	}
	if o.Source, err = netip.ParseAddr(f.source); err != nil && f.source != "" {
		return o, fmt.Errorf("--source %q is not an IP address", f.source)
	}
	return o, nil
}
