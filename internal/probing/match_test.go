package probing

import (
	"context"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

var (
	local4, router4, target4 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.99")
	local6, target6          = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::99")
)

// recorder is a socket that keeps the latest packet, and receives nothing.
type recorder struct {
	socket.Socket
	ports uint16
	data  []byte
}

func (*recorder) Now() time.Time { return time.Unix(1, 0) }

func (r *recorder) Bind(local netip.AddrPort) (netip.AddrPort, error) {
	r.ports++
	return netip.AddrPortFrom(local.Addr(), 40000+r.ports), nil
}

func (r *recorder) Send(packets []socket.Outgoing) int {
	packets[0].Sent, r.data = r.Now(), slices.Clone(packets[0].Data)
	return 1
}

func (r *recorder) Receive(time.Time, func(*socket.Incoming)) (time.Time, error) { return r.Now(), nil }

type bench struct {
	*Prober
	*recorder
	flow *Flow
}

func newBench(t testing.TB, protocol socket.Protocol, target netip.Addr, key []byte) bench {
	t.Helper()
	r, c := &recorder{}, Config{Source: local4, Port: 33434, TokenKey: key, Timeouts: Timeouts{Wait: time.Second}}
	if c.Protocol = protocol; target.Is6() {
		c.Source = local6
	}
	p, err := Open(socket.WithOpener(context.Background(), func(socket.Config) (socket.Socket, error) { return r, nil }), c)
	if err != nil {
		t.Fatal(err)
	}
	ledger, _ := p.Ledger(target)
	flow, _ := ledger.NewFlow()
	return bench{p, r, flow}
}

func (b bench) send(size int) (*Probe, []byte) {
	return b.Main().Send(b.flow, Request{TTL: 1, Size: size}), b.data
}

func (b bench) queued(code uint8, tail []byte, offset int) {
	b.receive(&socket.Incoming{
		Kind: socket.QueuedError, At: b.Now(), From: netip.AddrPortFrom(router4, 0), Local: b.flow.local, Data: tail,
		Queued: socket.Queued{To: b.flow.target, Type: b.flow.family().TimeExceeded(), Code: code, Offset: offset},
	})
}

func TestErrorsAreMatchedToTheirProbe(t *testing.T) {
	for _, protocol := range []socket.Protocol{socket.UDP, socket.ICMP, socket.TCP} {
		b, other := newBench(t, protocol, target4, nil), newBench(t, protocol, target4, nil)
		other.flow.nonce[0] = b.flow.nonce[0] + 2
		first, data := b.send(0)
		second, _ := b.send(0)
		stranger, _ := other.send(0)
		b.queued(1, data, 0)
		if other.queued(0, data, 0); first.Reply != nil || stranger.Reply != nil {
			t.Errorf("%s: a reassembly timeout passed for a hop, or another trace took the reply", protocol)
		}
		if b.queued(0, data[:8], 0); first.Reply == nil || second.Reply != nil {
			t.Errorf("%s: the replies are %+v and %+v", protocol, first.Reply, second.Reply)
		}
	}
}

func TestShortUDPQuoteIsAnonymous(t *testing.T) {
	for _, keep := range []int{0, 4} {
		b := newBench(t, socket.UDP, target4, nil)
		first, data := b.send(0)
		second, _ := b.send(0)
		tail := append(data[:keep], make([]byte, 100)...)
		if b.queued(0, tail, 0); !first.Doubtful || !second.Doubtful || first.Fate() != Awaited {
			t.Errorf("one reply for two probes: %+v", first)
		}
		if b.queued(0, tail, 0); first.Fate() != Unknown || second.Fate() != Unknown {
			t.Errorf("two replies for two probes: %+v", first)
		}
		alone, _ := b.send(0)
		if b.queued(0, tail, 0); alone.Fate() != Answered {
			t.Errorf("one reply for one probe: %+v", alone)
		}
	}
}

func sealed(extension ...byte) []byte {
	be.PutUint16(extension[2:], icmpext.Checksum(extension))
	return extension
}

func TestUnreadableExtensionKeepsTheHop(t *testing.T) {
	b := newBench(t, socket.UDP, target4, nil)
	p, data := b.send(128)
	if b.queued(0, append(data, sealed(0x20, 0, 0, 0, 0, 0, 2, 8)...), 100); p.Reply == nil || p.Reply.Unreadable == "" {
		t.Errorf("an object of length 0 gave %+v", p.Reply)
	}
}

func TestExtensionAfterAQuotedFragmentHeader(t *testing.T) {
	b := newBench(t, socket.UDP, target6, nil)
	p, data := b.send(1501)
	const left = 128 - 40 - 8 - 8
	if b.queued(0, append(data[:left], sealed(0x20, 0, 0, 0, 0, 8, 2, 8, 0, 0, 0, 7)...), left); p.Reply.Extensions.Incoming.Index != 7 || p.Reply.Unreadable != "" {
		t.Errorf("%+v", p.Reply)
	}
}

func TestEchoChecksumIsConstant(t *testing.T) {
	b := newBench(t, socket.ICMP, target4, nil)
	_, first := b.send(0)
	if _, second := b.send(0); be.Uint16(first[2:]) != be.Uint16(second[2:]) || icmpext.Checksum(second) != 0 {
		t.Errorf("probes %x and %x", first, second)
	}
}

func TestResetsMatchAcrossTheWrapAndWithData(t *testing.T) {
	b := newBench(t, socket.TCP, target4, nil)
	b.flow.lastNumber = 0xFFFD
	for _, size := range []int{0, 0, 1500, 1500} {
		p, syn := b.send(size)
		reset := be.AppendUint32(slices.Concat(syn[2:4], syn[:2], make([]byte, 4)), be.Uint32(syn[4:])+1+uint32(len(syn)-tcpHeaderLen))
		b.receive(&socket.Incoming{From: netip.AddrPortFrom(target4, 0), Data: append(reset, 0x50, tcpRST|tcpACK, 0, 0, 0, 0, 0, 0)})
		if p.Reply == nil {
			t.Errorf("probe %d of %d bytes has no reply", p.number, p.Size)
		}
	}
}

func FuzzWholeError(f *testing.F) {
	header := []byte{11, 0, 0, 0, 0, 0, 0, 0, 0x45, 0, 0, 60, 0, 0, 0, 0, 1, 17, 0, 0, 192, 0, 2, 1, 192, 0, 2, 99}
	f.Add(slices.Concat(header, []byte{0x9c, 0x41, 0x82, 0x9a, 0, 40, 1, 1, 1, 2, 3, 4, 5, 6, 0, 1, 0xFF, 0xFE}))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, target := range []netip.Addr{target4, target6} {
			for _, b := range []bench{
				newBench(t, socket.UDP, target, make([]byte, 32)), newBench(t, socket.UDP, target, nil), newBench(t, socket.ICMP, target, nil), newBench(t, socket.TCP, target, nil),
			} {
				b.flow.nonce = [nonceLen]byte{1, 2, 3, 4, 5, 6}
				p, _ := b.send(0)
				b.receive(&socket.Incoming{Kind: socket.WholeError, At: b.Now(), From: b.flow.target, Local: b.flow.local, Data: slices.Clone(data)})
				if p.Reply != nil && p.Reply.Reason() == icmpext.NotAnError {
					t.Errorf("%x passed for an error", data)
				}
			}
		}
	})
}
