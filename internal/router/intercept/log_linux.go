package intercept

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/mmsg"
	"github.com/whichhop/whichhop/internal/router/nlattr"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// From linux/netfilter/nfnetlink_log.h.
const (
	logPacket = unix.NFNL_SUBSYS_ULOG << 8
	logConfig = unix.NFNL_SUBSYS_ULOG<<8 | 1

	configCommand, configMode, configThreshold = 1, 2, 5
	commandBind, copyPacket                    = 1, 2

	attrMark, attrIn, attrOut, attrPort, attrPayload, attrPrefix = 2, 4, 5, 6, 9, 10
)

// Log prefixes, which tell the reader how a packet was taken.
const (
	probeRequest  = "probe, interface in mark"
	underlayError = "underlay"
	kernelError   = "error"
	beforeRouting = "expired"
	routed        = "routed"
	routedWithHop = "hop in mark"
	enteredNote   = "entered"
	arrivedNote   = "arrived"
	departedNote  = "departed"
	trialPassed   = "trial"
)

var kinds = map[string]responder.Kind{
	beforeRouting: responder.Expired, routed: responder.Expired, routedWithHop: responder.Expired,
	probeRequest: responder.Probe, underlayError: responder.Underlay,
	enteredNote: responder.Entered, arrivedNote: responder.Arrived, departedNote: responder.Departed,
	kernelError: responder.Error, trialPassed: Trial,
}

// ErrOverrun means that packets came faster than they were read, and some are lost.
var ErrOverrun = errors.New("packets arrived faster than they were answered")

// Packet is one that the rules have handed over.
type Packet struct {
	responder.Taken
	// Held is set where the kernel waits for a verdict.
	Held bool
	id   [4]byte
}

const (
	// Batch is how many packets are read with one system call.
	Batch = 64
	// datagramSize holds the largest packet. Pages that stay untouched cost nothing.
	datagramSize = 68 << 10
)

// Log reads the packets that the rules hand over. Logged and held packets share
// its socket, so a note always comes before the error that it explains.
type Log struct {
	// FD becomes readable when a packet waits.
	FD    int
	group uint16

	buffers        []byte
	vectors        [Batch]unix.Iovec
	headers        [Batch]mmsg.Header
	next, received int
	unread         []byte
	request        []byte
}

// OpenLog listens to an NFLOG group.
func OpenLog(group uint16) (*Log, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("this kernel seems to lack NFLOG: %w", err)
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bufferSize) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, bufferSize) // as much as the system allows
	}
	l := &Log{FD: fd, group: group, buffers: make([]byte, Batch*datagramSize)}
	for i := range l.headers {
		l.vectors[i] = unix.Iovec{Base: &l.buffers[i*datagramSize], Len: datagramSize}
		l.headers[i].Iov, l.headers[i].Iovlen = &l.vectors[i], 1
	}
	b := nlattr.Append(l.begin(logConfig, unix.NLM_F_ACK), configCommand, commandBind)
	b = nlattr.Append(b, configMode, 0, 0, 0xFF, 0xFF, copyPacket, 0)
	b = nlattr.Append(b, configThreshold, 0, 0, 0, 1) // a packet held back would add to its round trip
	if err := l.configure(b); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot listen to NFLOG group %d; if another program does, set [intercept] log_group: %w", group, err), l.Close())
	}
	return l, nil
}

func (l *Log) begin(kind, flags uint16) []byte {
	return binary.BigEndian.AppendUint16(append(nlattr.Begin(l.request, kind, unix.NLM_F_REQUEST|flags), 0, 0), l.group)
}

func (l *Log) write(b []byte) error {
	l.request = nlattr.End(b)
	_, err := unix.Write(l.FD, l.request)
	return err
}

// configure must precede the rules, as it takes the first message for its answer.
func (l *Log) configure(b []byte) error {
	if err := l.write(b); err != nil {
		return err
	}
	n, err := unix.Read(l.FD, l.buffers)
	if err != nil {
		return err
	}
	if kind, body, _ := nlattr.NextMessage(l.buffers[:n]); kind == unix.NLMSG_ERROR && binary.NativeEndian.Uint32(body) != 0 {
		return unix.Errno(-int32(binary.NativeEndian.Uint32(body)))
	}
	return nil
}

// Read takes in up to [Batch] packets, and reports whether any were waiting.
func (l *Log) Read() (bool, error) {
	var err error
	l.next, l.unread = 0, nil
	switch l.received, err = mmsg.Receive(l.FD, l.headers[:], 0); {
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR):
		return false, nil
	case errors.Is(err, unix.ENOBUFS):
		return false, ErrOverrun
	}
	return err == nil, err
}

// Next gives the next of those, which is valid until the next [Log.Read].
func (l *Log) Next(p *Packet) bool {
	for len(l.unread) > 0 || l.next < l.received {
		if len(l.unread) == 0 {
			l.unread = l.buffers[l.next*datagramSize:][:l.headers[l.next].Len]
			l.next++
		}
		kind, body, rest := nlattr.NextMessage(l.unread)
		if l.unread = rest; p.parse(kind, body) {
			return true
		}
	}
	return false
}

// parse reports false for any other message, such as another program's log.
func (p *Packet) parse(kind uint16, body []byte) bool {
	*p = Packet{}
	switch {
	case len(body) < 4:
	case kind == logPacket:
		p.parseLogged(body[4:])
	case kind == queuePacket:
		p.parseHeld(body[4:])
	}
	return p.Kind != ""
}

func (p *Packet) parseLogged(b []byte) {
	var prefix []byte
	for kind, v, rest := nlattr.Next(b); v != nil; kind, v, rest = nlattr.Next(rest) {
		switch {
		case kind == attrPayload:
			p.Bytes = v
		case kind == attrPrefix && len(v) > 0:
			prefix = v[:len(v)-1]
		case len(v) != 4:
		case kind == attrMark:
			p.Mark = binary.BigEndian.Uint32(v)
		case kind == attrIn:
			p.Arrival = binary.BigEndian.Uint32(v)
		case kind == attrPort:
			p.InBridge = true
		case kind == attrOut:
			p.Departure = binary.BigEndian.Uint32(v)
		}
	}
	switch p.Kind = kinds[string(prefix)]; {
	case string(prefix) == routedWithHop:
		p.HasHopHash, p.HopHash, p.Mark = true, p.Mark, 0
	case p.Kind == responder.Probe && p.Mark != 0:
		p.Arrival, p.Mark = p.Mark, 0
	}
}

// Close stops listening.
func (l *Log) Close() error { return unix.Close(l.FD) }
