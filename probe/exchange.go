package probe

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

// cancelCheck is the longest that a wait goes without looking at its context.
const cancelCheck = 50 * time.Millisecond

// client sends requests to one proxy.
type client struct {
	socket.Socket
	proxy netip.Addr
	// local has the identifier as its port.
	local    netip.AddrPort
	hopCount uint8
}

func open(ctx context.Context, proxy netip.Addr, o Options) (*client, error) {
	source := netip.IPv6Unspecified()
	switch {
	case o.Source.IsValid() && !isOwn(o.Source): // a raw socket would also take a broadcast address
		return nil, fmt.Errorf("the source %s is not an address of this host", o.Source)
	case o.Source.IsValid():
		source = o.Source.WithZone(cmp.Or(o.Source.Zone(), proxy.Zone()))
	case proxy.Is4():
		source = netip.IPv4Unspecified()
	}
	s, err := socket.Open(ctx, socket.Config{Protocol: socket.ICMP, ExtendedEcho: true, DontFragment: true, OnlyTarget: proxy})
	if err != nil {
		return nil, err
	}
	local, err := s.Bind(netip.AddrPortFrom(source, 0))
	if err != nil {
		s.Close()
		return nil, err
	}
	return &client{Socket: s, proxy: proxy, local: local, hopCount: o.HopCount}, nil
}

// isOwn leaves it to the system to refuse an address, if its own cannot be listed.
func isOwn(source netip.Addr) bool {
	own, err := net.InterfaceAddrs()
	return err != nil || slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, ok := a.(*net.IPNet)
		return ok && prefix.IP.Equal(source.AsSlice())
	})
}

// exchange sends one request and waits for what answers it.
func (c *client) exchange(ctx context.Context, request *icmpext.ProbeRequest, wait time.Duration) (result Result, err error) {
	message, err := request.Append(nil)
	if err != nil {
		return Result{}, err
	}
	sent, err := c.send(message)
	answered := func() bool { return result.Reply != nil || result.Error != nil }
	for now := sent; err == nil && !answered() && now.Sub(sent) < wait; err = cmp.Or(err, ctx.Err()) {
		now, err = c.Receive(now.Add(min(wait-now.Sub(sent), cancelCheck)), func(in *socket.Incoming) {
			if r := c.read(request, in); !answered() && r != (Result{}) {
				result, result.RTT = r, max(in.At.Sub(sent), time.Microsecond)
			}
		})
	}
	if answered() {
		return result, nil
	}
	return Result{}, err
}

func (c *client) send(message []byte) (time.Time, error) {
	packets := []socket.Outgoing{{From: c.local, To: netip.AddrPortFrom(c.proxy, 0), TTL: int(c.hopCount), Data: message}}
	if c.Send(packets) == 0 {
		return time.Time{}, fmt.Errorf("cannot send to %s: the system has no room for the request", c.proxy)
	}
	sent, err := packets[0].Sent, packets[0].Err
	switch tooBig, isTooBig := errors.AsType[*socket.TooBigError](err); {
	case err == nil:
		return sent, nil
	case isTooBig:
		return sent, fmt.Errorf("a request of %d bytes exceeds the outgoing interface's MTU: send less data", tooBig.Size)
	case errors.Is(err, os.ErrPermission):
		return sent, fmt.Errorf("cannot send to %s, a broadcast or prohibited address: %w", c.proxy, err)
	}
	return sent, fmt.Errorf("cannot send to %s: %w", c.proxy, err)
}

// read gives an empty result unless a packet answers the request.
func (c *client) read(request *icmpext.ProbeRequest, in *socket.Incoming) Result {
	family, from := request.Family, in.From.Addr().WithZone("")
	e, to, quote := ICMPError{From: from, Type: in.Queued.Type, Code: in.Queued.Code, MTU: in.Queued.Info}, in.Queued.To.Addr(), in.Data
	switch in.Kind {
	case socket.Answer:
		if !c.matches(request, from, in.Data) {
			return Result{}
		}
		return Result{Reply: readReply(request, in.Data)}
	case socket.WholeError:
		var m icmpext.Message
		_ = m.Parse(family, in.Data, icmpext.Options{}) // a faulty extension leaves the quote
		packet, _ := icmpext.ParsePacket(m.Quote)
		if packet.Protocol != family.ICMP() {
			return Result{}
		}
		e.Type, e.Code, e.MTU, to, quote = m.Type, m.Code, m.MTU, packet.Destination, packet.Payload
	}
	if e.Reason = family.Reason(e.Type, e.Code); e.Reason != icmpext.TooBig {
		e.MTU = 0
	}
	if e.Reason == icmpext.NotAnError || !c.matches(request, to, quote) || quote[0] != family.ProbeRequestType() {
		return Result{}
	}
	return Result{Error: &e}
}

// matches compares the peer, the identifier and the sequence number.
func (c *client) matches(request *icmpext.ProbeRequest, peer netip.Addr, header []byte) bool {
	return peer.WithZone("") == c.proxy.WithZone("") && len(header) >= 8 &&
		binary.BigEndian.Uint16(header[4:]) == request.ID && header[6] == request.Sequence
}
