// Package socket sends and receives batches of packets, and tells the time. It
// is the only part of the probing core that differs by system, and it knows
// nothing of what a probe means.
package socket

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// Protocol is a kind of probe, by the name that users know.
type Protocol string

// The kinds of probe.
const (
	UDP  Protocol = "udp"
	ICMP Protocol = "icmp"
	TCP  Protocol = "tcp"
)

// Number returns the protocol's number in an IP header.
func (p Protocol) Number(f icmpext.Family) uint8 {
	switch p {
	case ICMP:
		return f.ICMP()
	case TCP:
		return 6
	}
	return 17
}

// Config is what all the packets of a socket have in common.
type Config struct {
	Protocol     Protocol
	Interface    string
	Mark         uint32
	TrafficClass uint8
	// DontFragment also makes the system ignore a path MTU that it has cached.
	DontFragment bool
	// VaryFlowLabel asks for an IPv6 flow label that is a hash of the ports.
	VaryFlowLabel bool
	// ExtendedEcho says that the ICMP messages are PROBE's, and not Echo.
	ExtendedEcho bool
	// OnlyTarget, if set, lets the socket leave out errors about other addresses.
	// Without it, the socket prepares for many targets and high rates.
	OnlyTarget netip.Addr
}

// Socket is this host's network, for one kind of probe in both families. One
// goroutine uses it.
type Socket interface {
	// Now is the clock that times packets.
	Now() time.Time
	// SourceFor returns the address that this host would send to target from.
	SourceFor(target netip.AddrPort) (netip.Addr, error)
	// HasOneWay reports whether every flow to target is known to leave this host
	// by the same next hop. source may be unspecified.
	HasOneWay(source netip.Addr, target netip.AddrPort) bool
	// Bind takes a source port, or an Echo identifier, on an address that may be
	// unspecified. Port 0 takes a free one. A port that is taken gives ErrPortInUse.
	Bind(local netip.AddrPort) (netip.AddrPort, error)
	// Release gives back what Bind returned.
	Release(local netip.AddrPort)
	// Send sets Sent and Err of each packet that it is done with, and returns how
	// many those are. It stops early only when the system's buffer is full.
	Send(packets []Outgoing) int
	// Receive waits until a packet comes or the deadline passes, and delivers all
	// that there are. It may return sooner. Every packet that had come by the
	// time that it returns has been delivered.
	Receive(deadline time.Time, deliver func(*Incoming)) (time.Time, error)
	// Overflows counts the packets that this host has dropped for want of room in
	// the socket's buffers. It stays 0 on a system that does not tell.
	Overflows() int
	Close()
}

// Outgoing is a packet to send.
type Outgoing struct {
	// From is what Bind returned.
	From, To netip.AddrPort
	// TTL is the system's default if it is zero.
	TTL int
	// Data is a UDP payload, or an ICMP or TCP message with its header.
	Data []byte

	Sent time.Time
	Err  error
}

// Kind says what an incoming packet is, and how much of it the system gives.
type Kind uint8

// The kinds of incoming packet.
const (
	// Answer is an ordinary packet. Its Data is like that of an [Outgoing].
	Answer Kind = iota
	// WholeError is an ICMP message from its header on. It may be another program's.
	WholeError
	// QueuedError is an ICMP error from Linux's error queue. Its Data starts where
	// the quote reaches the Data of the [Outgoing].
	QueuedError
)

// Incoming is a packet that came. Its receiver may change Data, and must not keep it.
type Incoming struct {
	Kind Kind
	At   time.Time
	// From has a port only in a UDP answer.
	From netip.AddrPort
	// Local has the address that a WholeError was sent to. For the other kinds, if
	// the probes are UDP, it has the port.
	Local netip.AddrPort
	Data  []byte
	// Queued belongs to a QueuedError.
	Queued Queued
}

// Queued is what the error queue tells of the headers that it withholds.
type Queued struct {
	// To is where the quoted packet was going. Only UDP has the port.
	To         netip.AddrPort
	Type, Code uint8
	// Info is the MTU of a "too big" error, or the pointer of a parameter problem.
	Info uint32
	// Offset is where an extension starts in the data, or zero.
	Offset int
}

// ErrPortInUse is matched by the error for a port that another program holds.
var ErrPortInUse = errors.New("the port is in use")

// TooBigError is a packet that may not be fragmented and cannot leave this host.
type TooBigError struct {
	// Size includes the IP header. MTU is zero if it is not known.
	Size, MTU int
	Cause     error
}

func (e *TooBigError) Error() string {
	if e.MTU == 0 {
		return fmt.Sprintf("a probe of %d bytes does not fit the local link", e.Size)
	}
	return fmt.Sprintf("a probe of %d bytes does not fit the local link, whose MTU is %d", e.Size, e.MTU)
}

func (e *TooBigError) Unwrap() error { return e.Cause }

// TargetError is a failure that other targets need not share, such as having no route.
type TargetError struct {
	Cause error
	// NoRoute is set when asking for the source address found no way to the target.
	NoRoute bool
}

func (e *TargetError) Error() string { return e.Cause.Error() }

func (e *TargetError) Unwrap() error { return e.Cause }

// Opener makes sockets.
type Opener func(Config) (Socket, error)

type openerKey struct{}

// WithOpener returns a context under which [Open] uses open. It is how a test
// puts the simulator beneath the public packages.
func WithOpener(ctx context.Context, open Opener) context.Context {
	return context.WithValue(ctx, openerKey{}, open)
}

// Open returns a socket of this system. Whatever it opens, then or later, it opens
// on the calling goroutine, and so in the network namespace of a locked thread.
func Open(ctx context.Context, c Config) (Socket, error) {
	if open, ok := ctx.Value(openerKey{}).(Opener); ok {
		return open(c)
	}
	s, err := openSystem(c)
	if err == nil && runtime.GOOS == "windows" {
		s = watchedByFirewall(ctx, s)
	}
	return s, err
}

// EchoTypes returns the ICMP types of Echo and of its reply.
func EchoTypes(f icmpext.Family) (request, reply uint8) {
	if f == icmpext.IPv4 {
		return 8, 0
	}
	return 128, 129
}

// Seeded is a socket that supplies the random bytes of probes too, so that a simulation repeats exactly.
type Seeded interface{ Random() io.Reader }
