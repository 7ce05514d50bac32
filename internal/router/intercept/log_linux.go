package intercept

import (
	"bytes"
	"cmp"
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

	attrMark, attrIn, attrOut, attrInPort, attrOutPort, attrPayload, attrPrefix = 2, 4, 5, 6, 7, 9, 10
)

// Log prefixes, which tell the reader how a packet was taken. A log message has
// no room for more than the mark, so two of them put something else there.
const (
	probeRequest     = "probe, interface in mark"
	routedWithHop    = "routed, hop in mark"
	routedAndWrapped = "routed and wrapped"
	underlayError    = "underlay"
	kernelError      = "error"
	encryptedError   = "error for IPsec"
	enteredNote      = "entered"
	arrivedNote      = "arrived"
	departedNote     = "departed"
	trialPassed      = "trial"
	rehearsed        = "rehearsed"
)

var kinds = map[string]responder.Kind{
	routedWithHop: responder.Expired, routedAndWrapped: responder.Expired,
	kernelError: responder.Error, encryptedError: responder.Error,
	probeRequest: responder.Probe, underlayError: responder.Underlay, trialPassed: Trial,
	enteredNote: responder.Entered, arrivedNote: responder.Arrived, departedNote: responder.Departed, rehearsed: responder.Departed,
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
	fd, err := nlattr.Open(unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("this kernel seems to lack NFLOG: %w", err)
	}
	nlattr.Enlarge(fd, bufferSize)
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
	_, _, err := nlattr.Ask(l.FD, nlattr.End(b), l.buffers)
	return err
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
		p.parseLogged(body[0], body[4:])
	case kind == queuePacket:
		p.parseHeld(body[4:])
	}
	return p.Kind != ""
}

func (p *Packet) parseLogged(family byte, b []byte) {
	var prefix []byte
	var mark, inPort, outPort uint32
	for kind, v := range nlattr.All(b) {
		switch kind {
		case attrPayload:
			p.Bytes = v
		case attrPrefix:
			prefix = bytes.TrimRight(v, "\x00")
		case attrMark:
			mark = nlattr.NetworkUint32(v)
		case attrIn:
			p.Arrival = nlattr.NetworkUint32(v)
		case attrOut:
			p.Departure = nlattr.NetworkUint32(v)
		case attrInPort:
			inPort = nlattr.NetworkUint32(v)
		case attrOutPort:
			outPort = nlattr.NetworkUint32(v)
		}
	}
	if family == unix.NFPROTO_BRIDGE { // there the ports are what counts, and the kernel names the bridge too
		p.Arrival, p.Departure = cmp.Or(inPort, p.Arrival), cmp.Or(outPort, p.Departure)
	} else {
		p.InBridge = inPort != 0
	}
	p.Kind = kinds[string(prefix)]
	switch string(prefix) {
	case routedWithHop:
		p.HopHash, p.HasHopHash = mark, true
	case probeRequest:
		p.Arrival = cmp.Or(mark, p.Arrival)
	default:
		p.Mark = mark
		p.Wrapped = string(prefix) == routedAndWrapped
		p.ForIPsec = string(prefix) == encryptedError
	}
}

// Close stops listening.
func (l *Log) Close() error { return unix.Close(l.FD) }
