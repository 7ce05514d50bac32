package responder

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// oneRoute is a router with a default route by link 3, and no NAT.
type oneRoute struct{ route netstate.Route }

func (o *oneRoute) Match(*netstate.Query) (*netstate.Route, error) { return &o.route, nil }
func (*oneRoute) Choose(*netstate.Query) (netstate.Path, bool)     { return netstate.Path{}, false }
func (*oneRoute) InboundSource() bool                              { return false }
func (*oneRoute) ReflectsMark(netip.Addr) bool                     { return false }
func (*oneRoute) Pick(*netstate.Query) (netstate.Path, bool)       { return netstate.Path{}, false }
func (*oneRoute) Forget(*netstate.State)                           {}
func (*oneRoute) Neighbor(uint32, netip.Addr) netstate.Neighbor    { return netstate.Neighbor{} }
func (*oneRoute) Neighbors() ([]netstate.Neighbor, error)          { return nil, nil }

func newResponder() *Responder {
	anyone := policy.Prefixes{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	kernel := &oneRoute{netstate.Route{Paths: []netstate.Path{{Link: 3, Gateway: netip.MustParseAddr("10.3.0.2")}}}}
	state := netstate.NewState(&netstate.Link{Index: 2, Name: "swp1"}, &netstate.Link{Index: 3, Name: "swp2"})
	state.Hostname = "b"
	return &Responder{
		Policy: &policy.Policy{Rules: []policy.Rule{{From: anyone, Reveal: policy.Anything, Fields: policy.Name | policy.Address}}},
		Host:   &setup.Host{State: state}, Routes: kernel,
	}
}

func ipv4(source, destination, protocol byte, payload []byte) []byte {
	b := append([]byte{0x45, 0, 0, 0, 0, 1, 0, 0, 2, protocol, 0, 0, 10, 0, 0, source, 10, 0, 0, destination}, payload...)
	binary.BigEndian.PutUint16(b[2:], uint16(len(b)))
	return b
}

var probe = ipv4(1, 9, udp, []byte{0, 7, 0, 7, 0, 8, 0, 0})

// rejection is an error of the kernel's about the probe.
func rejection(t testing.TB, x icmpext.Extensions) []byte {
	t.Helper()
	m := icmpext.Message{Family: icmpext.IPv4, Type: 3, Code: 13, Quote: probe, Extensions: x}
	b, err := m.Append(nil, icmpext.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return ipv4(2, 1, 1, b)
}

// Linux 6.19 can add the incoming interface by itself.
func TestExtendedErrorGetsNoRoleTwice(t *testing.T) {
	kernels := icmpext.Interface{Index: 2, Name: icmpext.NameOf("swp1"), MTU: 1500}
	r := newResponder()
	r.Note(&Taken{Kind: Arrived, Bytes: probe, Arrival: 2})
	reply, err := r.Answer(&Taken{Kind: Error, Bytes: rejection(t, icmpext.Extensions{Router: icmpext.Router{Incoming: kernels}}), Departure: 2})
	var m icmpext.Message
	if err == nil {
		err = m.Parse(icmpext.IPv4, reply.Message, icmpext.Options{}) // which discards a message with a role twice
	}
	if x := m.Extensions; err != nil || x.Incoming != kernels || x.Outgoing.Name.String() != "swp2" || x.Node.Name.String() != "b" || m.Code != 13 {
		t.Errorf("%+v, %v", m, err)
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add(probe)
	f.Add(rejection(f, icmpext.Extensions{}))
	f.Add(append([]byte{0x60, 0, 0, 0, 0, 28, 4, 1, 0xFD, 23: 1, 0xFD, 39: 2}, probe...))
	r := newResponder()
	f.Fuzz(func(t *testing.T, packet []byte) {
		for _, kind := range []Kind{Expired, Error, Probe, Underlay} {
			taken := Taken{Kind: kind, Bytes: append([]byte(nil), packet...), Arrival: 2, Departure: 3}
			r.Note(&Taken{Kind: Arrived, Bytes: taken.Bytes, Arrival: 2})
			reply, err := r.Answer(&taken)
			if err != nil || !reply.Extended {
				continue
			}
			var m icmpext.Message
			if err := m.Parse(icmpext.FamilyOf(reply.Destination), reply.Message, icmpext.Options{}); err != nil {
				t.Errorf("%s: our own reply is faulty: %v", kind, err)
			}
		}
	})
}
