// Package differential_test sends the same packets through two routers that are
// set up alike, one of them with the daemon, and compares all that comes out.
package differential_test

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

var (
	stock = flag.Bool("stock", false, "try the set-ups that need Debian's kernel, in place of the others")
	seed  = flag.Uint64("seed", 1, "the seed of the random pairs")
	pairs = flag.Int("pairs", 40, "how many random pairs to try")
)

func TestMain(m *testing.M) { labtest.Main(m) }

const config = `
[[rule]]
from = ["0.0.0.0/0", "::/0"]
reveal = ["node", "incoming", "incoming-sub", "outgoing", "outgoing-sub", "next-hop", "multipath"]
[wire]
outgoing_sub = "class7"
`

// Each set-up is tried as the unit runs the daemon. Where iptables-legacy is
// built into the kernel that daemon must assume the worst of it, so a second one
// may read its list of tables, and must get the mode that is expected.
func TestEachSetUp(t *testing.T) {
	table, runs := setUps, []bool{true, false}
	if *stock {
		table, runs = stockSetUps, runs[:1]
	}
	for _, s := range table {
		for _, seesLegacy := range runs {
			t.Run(fmt.Sprintf("%s/sees legacy %t", s.name, seesLegacy), func(t *testing.T) {
				log, named := compare(t, seesLegacy && !*stock, s)
				if !seesLegacy {
					return
				}
				mode, tries := strings.CutSuffix(cmp.Or(s.mode, "exact"), tried)
				_, ready, _ := strings.Cut(log, "msg=ready")
				if ready, _, _ = strings.Cut(ready, "\n"); !strings.Contains(ready, "mode="+mode) || strings.Contains(ready, "a trial error") != tries {
					t.Errorf("want %s mode: %s", mode, ready)
				}
				want := s.names
				if want == unset {
					want = map[bool]naming{true: everyWay, false: someWays}[mode == "exact" || tries]
				}
				if named < want {
					t.Errorf("the daemon named %s, want %s", named, want)
				}
			})
		}
	}
}

func TestRandomPairs(t *testing.T) {
	table, random := setUps, rand.New(rand.NewPCG(*seed, 0))
	for count := 0; count < *pairs; {
		a, b := table[random.IntN(len(table))], table[random.IntN(len(table))]
		if *stock {
			a = stockSetUps[random.IntN(len(stockSetUps))]
		}
		if a.name != b.name && a.changes&b.changes == 0 {
			seesLegacy := count%2 == 0
			t.Run(a.name+" with "+b.name, func(t *testing.T) { compare(t, seesLegacy, a, b) })
			count++
		}
	}
}

// naming is how much the daemon has named.
type naming int

const (
	unset naming = iota
	nothing
	theNode
	someWays
	everyWay
)

func (n naming) String() string {
	return [...]string{"", "nothing", "no way out", "some ways out", "the way out of every plain probe"}[n]
}

// compare returns the daemon's log, and how much it named.
func compare(t *testing.T, seesLegacy bool, setups ...setUp) (log string, named naming) {
	t.Parallel()
	testenv.NeedProgram(t, "bridge", "iptables-legacy", "iptables-nft")
	alone, served := newRouter(t, setups), newRouter(t, setups)
	var groups []int
	if seesLegacy {
		groups = []int{0}
	}
	daemon := served.ServeAsTheUnit("b", config+"[limits]\nper_source_per_second = 1000\n", groups...)
	named, missed := nothing, false
	for round, packets := range rounds() {
		alone.send(packets)
		served.send(packets)
		served.await(func() bool {
			return !slices.ContainsFunc(packets, func(p packet) bool { return len(served.leaving(p.tag)) < len(alone.leaving(p.tag)) })
		})
		served.Settle("b") // so that a reply too many shows
		served.collect()
		for _, p := range packets {
			want, got := alone.leaving(p.tag), served.leaving(p.tag)
			alike := departure.isAlike
			if !p.isTwin && p.hashesBeyondLookUps() && slices.ContainsFunc(setups, func(s setUp) bool { return s.spreadsBack }) {
				alike = departure.isAlikeByAnyWay
			}
			if !slices.EqualFunc(want, got, alike) {
				t.Errorf("%s:\n  the kernel sent %v\n  the daemon sent %v", p, want, got)
			}
			for _, d := range got {
				if d.message == nil {
					continue
				}
				x := &d.message.Extensions
				twin := alone.wayOf(p.tag | 1)
				for _, fault := range twin.contradictions(x, alone.seen[p.tag]) {
					t.Errorf("%s: %s", p, fault)
				}
				if !x.Node.Name.IsZero() {
					named = max(named, theNode)
				}
				if !x.Outgoing.IsZero() && twin != nil {
					named = someWays
				}
				missed = missed || round > 0 && p.isPlainProbe() && x.Outgoing.IsZero()
			}
		}
	}
	if named == someWays && !missed {
		named = everyWay
	}
	if t.Failed() {
		t.Log(daemon.Log())
	}
	return daemon.Log(), named
}

// departure is a packet that has left by a cable.
type departure struct {
	crossing
	ip icmpext.Packet
	// message is nil for a packet that was forwarded.
	message *icmpext.Message
}

// parse looks inside ESP, whose cipher here is the null one.
func (c crossing) parse() departure {
	d := departure{crossing: c}
	if d.ip, _ = icmpext.ParsePacket(c.packet); d.ip.Protocol == unix.IPPROTO_ESP {
		d.ip, _ = icmpext.ParsePacket(d.ip.Payload[8:])
	}
	var m icmpext.Message
	family := icmpext.FamilyOf(d.ip.Source)
	if d.ip.Protocol == family.ICMP() && m.Parse(family, d.ip.Payload, icmpext.Options{}) == nil {
		if quoted, ok := icmpext.ParsePacket(m.Quote); ok && quoted.Source == d.ip.Destination {
			d.message = &m
		}
	}
	return d
}

// leaving leaves out what the kernel sends by a clock of its own: redirects, and the end of a reassembly.
func (r *router) leaving(tag uint16) (all []departure) {
	for _, c := range r.seen[tag] {
		if !c.outgoing || !strings.HasPrefix(c.device, "swp") {
			continue
		}
		if d := c.parse(); !d.isRedirect() && (d.message == nil || d.message.Reason() != icmpext.ReassemblyTimeout) {
			all = append(all, d)
		}
	}
	return all
}

func (d departure) isRedirect() bool {
	return d.ip.Protocol == unix.IPPROTO_ICMP && d.ip.Payload[0] == 5 || d.ip.Protocol == unix.IPPROTO_ICMPV6 && d.ip.Payload[0] == 137
}

func (d departure) String() string {
	text := fmt.Sprintf("by %s to %s: %s > %s, TTL %d, class %#x", d.device, d.mac, d.ip.Source, d.ip.Destination, d.ip.TTL, d.ip.TrafficClass)
	if m := d.message; m != nil {
		return fmt.Sprintf("%s, error %d/%d, MTU %d, pointer %d, quoting %x", text, m.Type, m.Code, m.MTU, m.Pointer, m.Quote[:bytes.Index(m.Quote, []byte(tagStart))])
	}
	return fmt.Sprintf("%s, protocol %d, %d bytes %x", text, d.ip.Protocol, len(d.ip.Payload), d.ip.Payload[:min(len(d.ip.Payload), 128)])
}

func (d departure) isAlike(other departure) bool { return d.String() == other.String() }

func (d departure) isAlikeByAnyWay(other departure) bool {
	d.crossing, d.ip.Source = other.crossing, other.ip.Source
	return d.isAlike(other)
}

// way is the devices that a forwarded packet left by, from the one that routing chose down to the cable.
type way []crossing

// wayOf returns nil for a packet that was not forwarded.
func (r *router) wayOf(tag uint16) (w way) {
	for _, c := range r.seen[tag] {
		if d := c.parse(); c.outgoing && d.message == nil && !d.isRedirect() {
			w = append(w, c)
		}
	}
	return w
}

// contradictions compares objects with the way of a packet's twin, and with the devices that saw the packet come in.
func (w way) contradictions(x *icmpext.Extensions, seen []crossing) (faults []string) {
	check := func(role string, named icmpext.Interface, c crossing) {
		if !named.IsZero() && named.Name.String() != c.device {
			faults = append(faults, fmt.Sprintf("%s is %s, but the capture shows %s", role, named.Name, c.device))
		}
	}
	arrivals := slices.DeleteFunc(slices.Clone(seen), func(c crossing) bool { return c.outgoing })
	check("incoming-sub", x.IncomingSub, arrivals[0])
	check("incoming", x.Incoming, arrivals[len(arrivals)-1])
	if len(w) == 0 {
		return faults
	}
	check("outgoing", x.Outgoing, w[0])
	if !x.OutgoingSub.IsZero() && !slices.ContainsFunc(w[1:], func(c crossing) bool { return c.device == x.OutgoingSub.Name.String() }) {
		faults = append(faults, fmt.Sprintf("outgoing-sub is %s, which the packet did not cross", x.OutgoingSub.Name))
	}
	if hop := x.NextHop.Address; hop.IsValid() && !w.leadsTo(hop) {
		faults = append(faults, fmt.Sprintf("the next hop is %s, but the frame went to %s", hop, w[0].mac))
	}
	isReal := func(m icmpext.Member) bool {
		return m.Name.String() == w[0].device && (!m.NextHop.IsValid() || w.leadsTo(m.NextHop))
	}
	if list := x.Multipath; list.Total > 0 && len(list.Members) == int(list.Total) && !slices.ContainsFunc(list.Members, isReal) {
		faults = append(faults, fmt.Sprintf("the list %+v lacks %s to %s", list.Members, w[0].device, w[0].mac))
	}
	return faults
}

func (w way) leadsTo(hop netip.Addr) bool {
	b := hop.AsSlice()
	network := b[1]
	if hop.Is6() {
		network = b[3]
	}
	return bytes.Equal(w[0].mac, macOf(network, b[len(b)-1]))
}
