package responder

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/cpu"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

var (
	byLink3 = netstate.Path{Link: 3, Gateway: netip.MustParseAddr("10.3.0.2")}
	byLink4 = netstate.Path{Link: 4, Gateway: netip.MustParseAddr("10.4.0.2")}
)

// fork is a responder whose route has a path by swp2 and one by swp3.
func fork() (*Responder, *netstate.Route) {
	r := newResponder()
	r.State.Links[4] = &netstate.Link{Index: 4, Name: "swp3"}
	route := &r.Routes.(*oneRoute).route
	route.Paths = []netstate.Path{byLink3, byLink4}
	return r, route
}

func routedBy(path netstate.Path, packet []byte) *Taken {
	return &Taken{Kind: Expired, Bytes: slices.Clone(packet), Arrival: 2, Departure: path.Link, HopHash: hopHash(path.Gateway, cpu.IsBigEndian), HasHopHash: true}
}

// answerOf returns the reply, and the message in it.
func answerOf(t *testing.T, r *Responder, taken *Taken) (reply Reply, m icmpext.Message) {
	t.Helper()
	r.BeginBatch()
	reply, err := r.Answer(taken)
	if err == nil {
		err = m.Parse(icmpext.IPv4, reply.Message, icmpext.Options{})
	}
	if err != nil || icmpext.Checksum(reply.Message) != 0 {
		t.Fatalf("%x: %v", reply.Message, err)
	}
	return reply, m
}

func wayIn(m icmpext.Message) string {
	x, hop := m.Extensions, "?"
	if x.NextHop.Address.IsValid() {
		hop = x.NextHop.Address.String()
	}
	return fmt.Sprintf("%s>%s via %s of %d", x.Incoming.Name, x.Outgoing.Name, hop, x.Multipath.Total)
}

func TestWhatIsNamedOfARoutedPacket(t *testing.T) {
	const named, listed = "swp1>swp3 via 10.4.0.2 of 2", "swp1> via ? of 2"
	for name, c := range map[string]struct {
		change func(*Responder, *netstate.Route)
		want   string
	}{
		"the kernel's choice": {func(*Responder, *netstate.Route) {}, named},
		"an offloaded route":  {func(_ *Responder, route *netstate.Route) { route.Offloaded = true }, listed},
		"hardware by setting": {func(r *Responder, _ *netstate.Route) { r.Policy.Forwarding = policy.ByHardware }, listed},
		"XDP on the way in":   {func(r *Responder, _ *netstate.Route) { r.State.Links[2].HasXDP = true }, listed},
		"flags overruled": {func(r *Responder, route *netstate.Route) {
			route.Offloaded, r.Policy.Forwarding = true, policy.ByKernel
		}, named},
		"offloaded, one path": {func(_ *Responder, route *netstate.Route) { route.Offloaded, route.Paths = true, route.Paths[1:] }, "swp1>swp3 via 10.4.0.2 of 1"},
		"IPsec":               {func(r *Responder, _ *netstate.Route) { r.IPsec = setup.AnyIPsec }, "swp1> via ? of 0"},
		"another route found": {func(_ *Responder, route *netstate.Route) { route.Paths = route.Paths[:1] }, "swp1>swp3 via ? of 0"},
		"a hidden selector":   {func(r *Responder, _ *netstate.Route) { r.State.Rules.Hidden = true }, "swp1>swp3 via 10.4.0.2 of 0"},
		"a mark that is lost": {func(r *Responder, _ *netstate.Route) { r.State.Rules = netstate.Rules{Selective: true, Marks: 1} }, "swp1>swp3 via 10.4.0.2 of 0"},
	} {
		r, route := fork()
		c.change(r, route)
		if _, m := answerOf(t, r, routedBy(byLink4, probe)); wayIn(m) != c.want || m.Reason() != icmpext.TimeExceeded {
			t.Errorf("%s: %s, %q; want %q", name, m.Reason(), wayIn(m), c.want)
		}
	}
}

func TestAKnownGatewayDoesNotHideOffloading(t *testing.T) {
	r, route := fork()
	r.Policy.Rules[0].Reveal &^= policy.Multipath
	answerOf(t, r, routedBy(byLink4, probe))
	route.Offloaded = true
	if _, m := answerOf(t, r, routedBy(byLink4, probe)); wayIn(m) != "swp1> via ? of 0" {
		t.Error(wayIn(m))
	}
}

func TestWhatIsNamedOfTheKernelsError(t *testing.T) {
	early, late, left := Taken{Kind: Entered, Arrival: 2}, Taken{Kind: Arrived, Arrival: 2}, Taken{Kind: Departed, Arrival: 2, Departure: 4}
	for name, c := range map[string]struct {
		notes []Taken
		nat   bool
		paths int
		want  string
	}{
		"no note, one path":       {nil, false, 1, ">swp2 via 10.3.0.2 of 0"},
		"no note, NAT":            {nil, true, 1, "> via ? of 0"},
		"seen before NAT only":    {[]Taken{early}, true, 1, "swp1> via ? of 0"},
		"seen after it too":       {[]Taken{early, late}, true, 1, "swp1>swp2 via 10.3.0.2 of 0"},
		"not seen after routing":  {[]Taken{late}, false, 2, "swp1> via ? of 0"},
		"seen after routing":      {[]Taken{late, left}, false, 2, "swp1>swp3 via 10.4.0.2 of 0"},
		"a twin was routed first": {[]Taken{late, left, late}, false, 2, "swp1> via ? of 0"},
	} {
		r, route := fork()
		r.Firewall.NAT, route.Paths = c.nat, route.Paths[:c.paths]
		for _, note := range c.notes {
			note.Bytes = probe
			r.Note(&note)
		}
		reply, m := answerOf(t, r, &Taken{Kind: Error, Bytes: rejection(t, icmpext.Extensions{}), Departure: 2, Mark: 7})
		if wayIn(m) != c.want || m.Code != 13 || reply.Link != 2 || reply.Mark != 7 || reply.Source.String() != "10.0.0.2" {
			t.Errorf("%s: %q, want %q: %+v", name, wayIn(m), c.want, reply)
		}
	}
}

func TestRaisedPacketThatIsTooBigStillExpires(t *testing.T) {
	r, arrived := newResponder(), slices.Clone(probe)
	setTTL(arrived, 1)
	r.Note(&Taken{Kind: Arrived, Bytes: arrived, Arrival: 2})
	tooBig, _ := (&icmpext.Message{Family: icmpext.IPv4, Type: 3, Code: 4, MTU: 300, Quote: probe}).Append(nil, icmpext.Options{})
	_, m := answerOf(t, r, &Taken{Kind: Error, Bytes: ipv4(2, 1, 1, tooBig), Departure: 2})
	if quoted, _ := icmpext.ParsePacket(m.Quote); m.Reason() != icmpext.TimeExceeded || m.MTU != 0 || quoted.TTL != 1 {
		t.Errorf("%s, with MTU %d and TTL %d", m.Reason(), m.MTU, quoted.TTL)
	}
}
