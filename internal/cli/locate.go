package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/lookup/hopinfo"
	"github.com/whichhop/whichhop/internal/probing/fabric"
	"github.com/whichhop/whichhop/internal/view/progress"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// locateFlags are the flags of the locate command.
type locateFlags struct {
	*traceFlags
	list       *listFlags
	format     *choice
	loss, time string
	rate       int
}

func newLocateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "locate HOST...",
		Short: "Name the link that loses, swallows or delays packets",
		Long: `Learn the paths of enough flows to cover every link to the hosts, measure those
flows from end to end, and name the links that lose packets, swallow them, drop
the large ones or add delay. Several hosts give one verdict. It stops once it is
sure, and Ctrl-C prints what is known so far.

Unless a flag says otherwise, probes are the first kind that the hosts answer:
TCP to a closed port, TCP to a web port, UDP, or ICMP. TCP needs root or
CAP_NET_RAW, and is the one kind that hosts seldom limit.

Exit status: 0 if such faults were ruled out, 1 if one was found or it could not
tell, 2 for a wrong call or a local failure.`,
		Example: `  sudo whichhop locate example.net
  sudo whichhop locate db-1 db-2 db-3                     # one verdict for all their paths
  sudo whichhop locate --loss 0.1 --time 5m example.net   # a fainter loss
  sudo whichhop locate --format html example.net > ticket.html
  sudo whichhop locate --format json example.net | jq '.faults[].message'`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	l, f := &locateFlags{}, cmd.Flags()
	f.SortFlags = false
	f.StringVar(&l.loss, "loss", fmt.Sprint(locate.DefaultLossPercent), "the least loss on one link that is worth finding, in `percent`")
	f.StringVar(&l.time, "time", "60s", "stop after this `duration` at the latest, such as 90s or 5m")
	f.IntVar(&l.rate, "rate", locate.DefaultRate, "send at most this many `probes` a second")
	l.format = formatFlag(cmd, "html")
	l.list = addListFlags(cmd)
	lender := &cobra.Command{}
	l.traceFlags = addTraceFlags(lender)
	for name := range strings.FieldsSeq(`ipv4 ipv6 icmp tcp udp protocol numeric extensions max-hops wait port source interface tos fwmark
		token-file layout multipath-class underlay-class strict`) {
		f.AddFlag(lender.Flags().Lookup(name))
	}
	for name, usage := range map[string]string{
		"tcp": "probe with TCP SYN", "protocol": "probe with this protocol, in place of the best that is answered",
		"extensions": "list every link", "numeric": "do not look up the names of faulty links' ends",
	} {
		f.Lookup(name).Usage = usage
	}
	f.Lookup("protocol").DefValue = ""
	cmd.RunE = l.run
	return cmd
}

func (l *locateFlags) run(cmd *cobra.Command, args []string) error {
	targets, o, err := l.parse(args)
	if err != nil {
		return err
	}
	ctx, bar := cmd.Context(), progress.New(cmd.ErrOrStderr())
	o.OnProgress = func(p locate.Progress) {
		bar.Set(int64(1000*p.Done), 1000, fmt.Sprintf("%d links, %s probes", p.Links, fabric.Count(p.ProbesSent)))
	}
	result, err := locate.Run(ctx, targets, o)
	bar.Close()
	if err != nil && (!errors.Is(err, context.Canceled) || result.Targets == nil) {
		return err
	}
	if !l.numeric {
		nameEnds(ctx, &result)
	}
	out := &resultWriter{out: cmd.OutOrStdout(), format: l.format.value, every: l.every}
	if err := cmp.Or(out.writeLocated(&result), out.close()); err != nil || result.Clear() {
		return err
	}
	return errBadAnswer
}

func (l *locateFlags) parse(args []string) (targets []trace.Target, o locate.Options, err error) {
	hosts, err := l.list.hosts(l.traceFlags, args)
	if err != nil {
		return nil, o, err
	}
	if l.direct.PacketLen != 0 {
		return nil, o, errors.New("locate tries small and large packets by itself: leave the packet length out")
	}
	probes, err := l.options()
	if err != nil {
		return nil, o, err
	}
	o = locate.Options{
		Rate: l.rate, Source: probes.Source, Interface: probes.Interface, Mark: probes.Mark, TrafficClass: probes.TrafficClass,
		MaxTTL: probes.MaxTTL, Wait: probes.Wait, Wire: probes.Wire, TokenKey: probes.TokenKey,
	}
	if l.icmp || l.tcp || l.udp || l.protocol.given {
		o.Protocol = probes.Protocol
	} else {
		probes.Protocol = trace.TCP // for the port of a URL
	}
	if o.LossPercent, err = strconv.ParseFloat(strings.TrimSuffix(l.loss, "%"), 64); err != nil || o.LossPercent == 0 {
		return nil, o, fmt.Errorf("--loss %q: expected a percentage above 0, such as 0.5", l.loss)
	}
	if isNumber(l.time) {
		l.time += "s"
	}
	if o.Time, err = time.ParseDuration(l.time); err != nil || o.Time == 0 {
		return nil, o, fmt.Errorf("--time %q: expected a duration of a second or more, such as 90s or 5m", l.time)
	}
	if l.rate < 1 {
		return nil, o, errors.New("--rate must be at least 1")
	}
	var ports []uint16
	limit := hostLimit{locate.MaxTargets, fmt.Errorf("one run takes up to %d hosts", locate.MaxTargets)}
	err = l.list.eachTarget(l.traceFlags, hosts, probes, limit, func(t trace.Target, own trace.Options) {
		if targets = append(targets, t); own.Port != probes.Port && !slices.Contains(ports, own.Port) {
			ports = append(ports, own.Port)
		}
	})
	if o.Port = cmp.Or(append(ports, probes.Port)...); err == nil && len(ports) > 1 {
		err = fmt.Errorf("the hosts have the ports %d and %d, and one run probes one port", ports[0], ports[1])
	}
	return targets, o, err
}

// nameEnds looks up the addresses of the faults' links.
func nameEnds(ctx context.Context, r *locate.Result) {
	const most = 64
	started := map[netip.Addr]func() trace.Responder{}
	var ends []*locate.Node
	for _, f := range r.Faults {
		for i := range f.Links {
			for _, n := range []*locate.Node{&f.Links[i].From, &f.Links[i].To} {
				if n.Name == "" && n.Address.IsValid() && started[n.Address] == nil && len(started) < most {
					started[n.Address] = hopinfo.Finder{Names: true}.Start(ctx, trace.Responder{Address: n.Address})
				}
				ends = append(ends, n)
			}
		}
	}
	names := map[netip.Addr]string{}
	for address, await := range started {
		names[address] = await().Name
	}
	for i := range r.Links {
		ends = append(ends, &r.Links[i].From, &r.Links[i].To)
	}
	for _, n := range ends {
		n.Hostname = names[n.Address]
	}
}
