package trace

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/probing"
	"github.com/whichhop/whichhop/internal/probing/socket"
)

// Protocol is a kind of probe.
type Protocol string

// The kinds of probe, with what each needs on Linux.
const (
	UDP  Protocol = "udp"  // needs no privilege
	ICMP Protocol = "icmp" // Echo; needs a ping socket or CAP_NET_RAW
	TCP  Protocol = "tcp"  // SYN; needs CAP_NET_RAW
)

const (
	maxQueries   = 10
	maxPacketLen = 65000 // as in traceroute
)

// Options adjusts a trace. The zero value of each field gives its default.
type Options struct {
	// Protocol defaults to UDP.
	Protocol Protocol
	// Port is the destination port of every probe: by default 33434 for UDP
	// and 80 for TCP. ICMP ignores it.
	Port uint16
	// SourcePort is the source port, or the Echo identifier, of every probe.
	// By default, or if it is in use, a free one is taken.
	SourcePort uint16
	// OnPortInUse is told which port was taken in place of SourcePort.
	OnPortInUse func(taken uint16)
	// Source is the local address to send from.
	Source netip.Addr
	// Interface names the interface that probes leave by.
	Interface string
	// Mark is the firewall mark of probes, by which Linux may route them. It needs
	// CAP_NET_ADMIN or CAP_NET_RAW.
	Mark uint32
	// TrafficClass is the IPv4 type of service or the IPv6 traffic class.
	TrafficClass uint8
	// PacketLen is the size of a UDP or ICMP probe with its IP header, up to
	// 65000. A size too small to hold the probe's number is raised. By default a
	// probe has 32 bytes of data. TCP probes have none.
	PacketLen int
	// DontFragment forbids this host and the routers to fragment probes.
	DontFragment bool
	// DiscoverMTU starts with the largest probe that the local link takes, or
	// with PacketLen, and shrinks it wherever a router says that it is too big,
	// or it vanishes where a smaller one does not: see [Hop.MTU].
	// It implies DontFragment and a Parallel of 1.
	DiscoverMTU bool
	// SendWait is the least time between two probes.
	SendWait time.Duration
	// FirstTTL and MaxTTL bound the hops to probe: by default 1 and 30.
	FirstTTL, MaxTTL int
	// Queries is the number of probes for each hop: by default 3, at most 10.
	Queries int
	// Parallel is the most probes awaited at once: by default 16.
	Parallel int
	// Wait is the longest wait for a reply: by default 5 seconds.
	Wait time.Duration
	// Here and Near shorten the wait to that many round trips of the same hop,
	// or else of a later one, but not below 1.25 seconds or three times the slowest
	// round trip. They default to 3 and 10. A negative value turns its rule off.
	Here, Near float64
	// Wire says how to read extensions. Set its Lenient field to read those of
	// routers that get the length field wrong.
	Wire icmpext.Options
	// Multipath finds every path, with a flow for each, and gives a [Graph].
	// It needs UDP or TCP, and leaves out Queries, SourcePort and OnHop.
	Multipath bool
	// TokenKey makes UDP probes prove this secret to the routers that ask for it.
	TokenKey []byte
	// OnHop is called with each hop of the result, in order, as soon as it is
	// complete. It runs on Run's goroutine, so it should not block. A reply that
	// comes later still is in the Result.
	OnHop func(Hop)
}

func (o Options) withDefaults() Options {
	o.Protocol = cmp.Or(o.Protocol, UDP)
	if o.Protocol == TCP {
		o.Port = cmp.Or(o.Port, 80)
	}
	o.Port = cmp.Or(o.Port, 33434)
	o.Source = o.Source.Unmap()
	o.FirstTTL = cmp.Or(o.FirstTTL, 1)
	o.MaxTTL = cmp.Or(o.MaxTTL, 30)
	o.Queries = cmp.Or(o.Queries, 3)
	o.Parallel = cmp.Or(o.Parallel, 16)
	o.Wait = cmp.Or(o.Wait, 5*time.Second)
	o.Here = cmp.Or(o.Here, 3)
	o.Near = cmp.Or(o.Near, 10)
	if o.DiscoverMTU {
		o.DontFragment, o.Parallel, o.PacketLen = true, 1, cmp.Or(o.PacketLen, maxPacketLen)
	}
	return o
}

// config is what the probing core needs of the options. onlyTarget is zero for many targets.
func (o Options) config(onlyTarget netip.Addr) probing.Config {
	return probing.Config{
		Config: socket.Config{
			Protocol: socket.Protocol(o.Protocol), Interface: o.Interface, Mark: o.Mark, TrafficClass: o.TrafficClass,
			DontFragment: o.DontFragment, VaryFlowLabel: o.Multipath, OnlyTarget: onlyTarget,
		},
		Source: o.Source, SourcePort: o.SourcePort, OnPortInUse: o.OnPortInUse, Port: o.Port, TokenKey: o.TokenKey, Wire: o.Wire,
		Timeouts: probing.Timeouts{Wait: o.Wait, Here: o.Here, Near: o.Near},
	}
}

// request is for a probe of the size that the options ask for.
func (o Options) request(ttl int) probing.Request {
	if o.Protocol == TCP {
		return probing.Request{TTL: ttl}
	}
	return probing.Request{TTL: ttl, Size: o.PacketLen}
}

func (o Options) validateFor(target netip.Addr) error {
	switch {
	case !target.IsValid():
		return errors.New("no target address")
	case target.WithZone("").IsUnspecified() || target.IsMulticast():
		return fmt.Errorf("%s is not the address of one host", target)
	case target.Is6() && target.IsLinkLocalUnicast() && target.Zone() == "" && o.Interface == "":
		return fmt.Errorf("%s is link-local and needs a zone, as in %[1]s%%eth0", target)
	case o.Source.IsValid() && o.Source.Is4() != target.Is4():
		return fmt.Errorf("the source %s and the target %s are of different families", o.Source, target)
	case o.Protocol != UDP && o.Protocol != ICMP && o.Protocol != TCP:
		return fmt.Errorf("unknown protocol %q", o.Protocol)
	case o.TokenKey != nil && o.Protocol != UDP:
		return errors.New("a token rides in the payload of UDP probes, and no other kind")
	case o.Multipath && (o.Protocol == ICMP || o.SourcePort != 0):
		return errors.New("a multipath trace varies the source port, so it needs UDP or TCP probes and no fixed source port")
	case o.DiscoverMTU && (o.Protocol == TCP || o.Multipath):
		return errors.New("finding the MTU needs one path, and UDP or ICMP probes, whose size can vary")
	case o.PacketLen < 0 || o.PacketLen > maxPacketLen:
		return fmt.Errorf("the packet length must be at most %d", maxPacketLen)
	case o.SendWait < 0:
		return errors.New("the time between probes cannot be negative")
	case o.MaxTTL < 1 || o.MaxTTL > 255:
		return errors.New("the maximum TTL must be from 1 to 255")
	case o.FirstTTL < 1 || o.FirstTTL > o.MaxTTL:
		return fmt.Errorf("the first TTL must be from 1 to the maximum, %d", o.MaxTTL)
	case o.Queries < 1 || o.Queries > maxQueries:
		return fmt.Errorf("the number of probes for each hop must be from 1 to %d", maxQueries)
	case o.Parallel < 1:
		return errors.New("the number of probes at once must be positive")
	case o.Wait < 0:
		return errors.New("the wait must be positive")
	}
	return o.Wire.Validate()
}
