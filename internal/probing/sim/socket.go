package sim

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

// Context returns a context under which probes go into the network, from its first node.
func (n *Network) Context(ctx context.Context) context.Context {
	return socket.WithOpener(ctx, func(c socket.Config) (socket.Socket, error) {
		return &simulatedSocket{Config: c, network: n, bound: map[netip.AddrPort]bool{}}, nil
	})
}

type simulatedSocket struct {
	socket.Config
	network   *Network
	bound     map[netip.AddrPort]bool
	queue     []*packet // by time of arrival
	overflows int
}

func (s *simulatedSocket) Now() time.Time { return s.network.now }

func (s *simulatedSocket) Random() io.Reader { return s.network.nonces }

func (s *simulatedSocket) Overflows() int { return s.overflows }

func (s *simulatedSocket) Close() {}

func (s *simulatedSocket) SourceFor(target netip.AddrPort) (netip.Addr, error) {
	host := s.network.Nodes[0]
	if len(host.ways(target.Addr())) == 0 {
		return netip.Addr{}, &socket.TargetError{Cause: fmt.Errorf("send to %s: %w", target.Addr(), syscall.ENETUNREACH), NoRoute: true}
	}
	return host.Address(target.Addr().Is4()), nil
}

func (s *simulatedSocket) HasOneWay(_ netip.Addr, target netip.AddrPort) bool {
	return len(s.network.Nodes[0].ways(target.Addr())) == 1
}

func (s *simulatedSocket) Bind(local netip.AddrPort) (netip.AddrPort, error) {
	if s.network.Unprivileged && s.Protocol == socket.TCP {
		return local, fmt.Errorf("tcp probes need root or CAP_NET_RAW: %w", os.ErrPermission)
	}
	if s.bound[local] {
		return local, socket.ErrPortInUse
	}
	for local.Port() == 0 || s.bound[local] {
		local = netip.AddrPortFrom(local.Addr(), uint16(32768+s.network.random.IntN(28232)))
	}
	s.bound[local] = true
	return local, nil
}

func (s *simulatedSocket) Release(local netip.AddrPort) { delete(s.bound, local) }

func (s *simulatedSocket) Send(packets []socket.Outgoing) int {
	for i := range packets {
		s.network.now = s.network.now.Add(time.Microsecond)
		packets[i].Sent, packets[i].Err = s.network.now, s.send(&packets[i])
	}
	return len(packets)
}

func (s *simulatedSocket) send(o *socket.Outgoing) error {
	host := s.network.Nodes[0]
	p := &packet{
		from: o.From.Addr(), to: o.To.Addr(), protocol: s.Protocol, ttl: o.TTL, class: s.TrafficClass,
		dontFragment: s.DontFragment, data: o.Data, at: s.network.now,
	}
	if p.from.IsUnspecified() {
		p.from = host.Address(p.to.Is4())
	}
	if s.Protocol == socket.UDP { // with no checksum, which no one then takes for a NAT's work
		header := be.AppendUint16(be.AppendUint16(be.AppendUint16(nil, o.From.Port()), o.To.Port()), uint16(8+len(o.Data)))
		p.data = slices.Concat(header, []byte{0, 0}, o.Data)
	} else if s.Protocol == socket.ICMP && p.to.Is6() {
		p.data = slices.Clone(p.data)
		icmpext.SetChecksum(p.data, p.from, p.to)
	}
	switch via := host.ways(p.to); {
	case len(via) == 0 || !host.Owns(p.from):
		return syscall.ENETUNREACH
	case s.DontFragment && p.size() > via[0].MTU:
		return &socket.TooBigError{Size: p.size(), MTU: via[0].MTU, Cause: syscall.EMSGSIZE}
	}
	if reply := s.network.exchange(p); reply != nil {
		at := len(s.queue)
		for at > 0 && s.queue[at-1].at.After(reply.at) {
			at--
		}
		s.queue = slices.Insert(s.queue, at, reply)
	}
	return nil
}

func (s *simulatedSocket) Receive(deadline time.Time, deliver func(*socket.Incoming)) (time.Time, error) {
	n := s.network
	if len(s.queue) > 0 && s.queue[0].at.Before(deadline) {
		deadline = s.queue[0].at
	}
	if deadline.After(n.now) {
		n.now = deadline
	}
	for len(n.changes) > 0 && !n.changes[0].at.After(n.now) {
		apply := n.changes[0].apply
		n.changes = n.changes[1:]
		apply()
	}
	for ; len(s.queue) > 0 && !s.queue[0].at.After(n.now); s.queue = s.queue[1:] {
		if n.drops(n.Overflowing) {
			s.overflows++
			continue
		}
		deliver(s.incoming(s.queue[0]))
	}
	return n.now, nil
}

func (s *simulatedSocket) incoming(p *packet) *socket.Incoming {
	in := &socket.Incoming{At: p.at, From: netip.AddrPortFrom(p.from, 0), Local: netip.AddrPortFrom(p.to, 0), Data: p.data}
	if p.protocol != socket.ICMP || p.family().Reason(p.data[0], p.data[1]) == icmpext.NotAnError {
		return in
	}
	if in.Kind = socket.WholeError; !s.network.Unprivileged {
		return in
	}
	var m icmpext.Message
	_ = m.Parse(p.family(), p.data, icmpext.Options{}) // the network wrote it
	quoted, _ := icmpext.ParsePacket(m.Quote)
	stripped := p.family().HeaderLen()
	in.Kind, in.Queued = socket.QueuedError, socket.Queued{To: netip.AddrPortFrom(quoted.Destination, 0), Type: m.Type, Code: m.Code, Info: m.MTU}
	if s.Protocol == socket.UDP {
		in.Local = netip.AddrPortFrom(p.to, be.Uint16(quoted.Payload))
		in.Queued.To = netip.AddrPortFrom(quoted.Destination, be.Uint16(quoted.Payload[2:]))
		stripped += 8
	}
	if in.Data = p.data[8+stripped:]; !m.Extensions.IsZero() {
		in.Queued.Offset = len(m.Quote) - stripped
	}
	return in
}
