package probing

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/internal/probing/socket"
)

// portKey names a source port. The nth flows of all targets share one.
type portKey struct {
	address netip.Addr
	number  int
}

// flowKey is as much of a flow as the shortest quote shows.
type flowKey struct {
	target netip.Addr // without its zone
	port   uint16
}

// tag is the start of a nonce: as much as every kind of probe carries.
type tag [2]byte

func (f *Flow) key() flowKey { return flowKey{f.target.Addr().WithZone(""), f.local.Port()} }

// routedSource returns the address that probes will leave from.
func (l *Ledger) routedSource(s socket.Socket) (netip.Addr, error) {
	if p := l.prober; p.Source.IsValid() {
		return p.Source, nil
	}
	source, err := s.SourceFor(netip.AddrPortFrom(l.Target, l.prober.Port))
	// A rule may route the probes, by their protocol or port, and nothing else. If
	// there is indeed no route, the first probe says so.
	if own, ok := errors.AsType[*socket.TargetError](err); ok && own.NoRoute && !l.prober.fixesSource() {
		return netip.Addr{}, nil
	}
	return source, err
}

// fixesSource reports whether ports are bound to one address. A checksum or a token
// covers the source, and both families can have one port only if each is so bound.
func (p *Prober) fixesSource() bool {
	return p.Source.IsValid() || p.Protocol == socket.TCP || p.TokenKey != nil || p.SourcePort != 0 && !p.OnlyTarget.IsValid()
}

func (l *Ledger) bindAddress() netip.Addr {
	switch {
	case l.prober.fixesSource():
		return l.Source
	case l.Target.Is4():
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

// HasOneWay reports whether every flow is known to leave this host by one next hop.
func (l *Ledger) HasOneWay() bool {
	return l.prober.socket.HasOneWay(l.bindAddress(), netip.AddrPortFrom(l.Target, l.prober.Port))
}

// NewFlow opens a flow with a source port that no other to this target has.
func (l *Ledger) NewFlow() (*Flow, error) {
	p := l.prober
	f := &Flow{ledger: l, index: l.opened, target: netip.AddrPortFrom(l.Target, p.Port)}
	if err := f.bind(p.SourcePort); err != nil {
		return nil, err
	}
	for range 8 { // a tag of its own helps only behind a NAT, so it need not be found
		_, _ = p.random.Read(f.nonce[:]) // never fails
		f.nonce[0] |= 1                  // so that it cannot pass for padding
		if p.byTag[tag(f.nonce[:])] == nil {
			p.byTag[tag(f.nonce[:])] = f
			break
		}
	}
	l.opened++
	l.flows = append(l.flows, f)
	return f, nil
}

// bind takes the port asked for, or another if that is in use.
func (f *Flow) bind(wanted uint16) error {
	p := f.ledger.prober
	key := portKey{f.ledger.bindAddress(), f.index}
	local, bound := p.ports[key]
	if !bound {
		var err error
		local, err = p.socket.Bind(netip.AddrPortFrom(key.address, wanted))
		if wanted != 0 && errors.Is(err, socket.ErrPortInUse) {
			if local, err = p.socket.Bind(netip.AddrPortFrom(key.address, 0)); err == nil && p.OnPortInUse != nil {
				p.OnPortInUse(local.Port())
			}
		}
		if err != nil {
			return err
		}
		p.ports[key] = local
	}
	f.local = local
	p.flows[f.key()] = f
	return nil
}

// Close stops a flow's replies from being read.
func (f *Flow) Close() {
	l, p := f.ledger, f.ledger.prober
	for i, open := range slices.Backward(l.flows) {
		if open == f {
			l.flows = slices.Delete(l.flows, i, i+1)
			break
		}
	}
	delete(p.flows, f.key())
	if p.byTag[tag(f.nonce[:])] == f {
		delete(p.byTag, tag(f.nonce[:]))
	}
	if p.OnlyTarget.IsValid() { // or else the next target will want the port
		delete(p.ports, portKey{f.local.Addr(), f.index})
		p.socket.Release(f.local)
	}
}

// FollowHost keeps a long run going through changes on this host: a new address,
// or an interface that was made anew. sendsFail says that probes cannot be sent.
// Flows keep their ports. The ledger must be its prober's only one.
func (l *Ledger) FollowHost(sendsFail bool) {
	p := l.prober
	if !sendsFail {
		source, err := l.routedSource(p.socket)
		if err != nil || source == l.Source {
			return
		}
		if !p.fixesSource() {
			l.Source = cmp.Or(source, l.Source)
			return
		}
	}
	fresh, err := socket.Open(p.ctx, p.Config.Config)
	if err != nil {
		return
	}
	source, err := l.routedSource(fresh)
	if err != nil || !source.IsValid() { // the host has not recovered yet
		fresh.Close()
		return
	}
	p.socket.Close()
	p.socket, l.Source = fresh, source
	clear(p.ports)
	clear(p.flows)
	for _, f := range l.flows {
		_ = f.bind(f.local.Port()) // on failure its sends fail, and it is tried again
	}
}
