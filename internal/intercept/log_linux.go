package intercept

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/nlattr"
	"github.com/whichhop/whichhop/internal/responder"
)

// From linux/netfilter/nfnetlink_log.h.
const (
	logPacket = unix.NFNL_SUBSYS_ULOG << 8
	logConfig = unix.NFNL_SUBSYS_ULOG<<8 | 1

	configCommand, configMode, configThreshold = 1, 2, 5
	commandBind, copyPacket                    = 1, 2

	attrMark, attrIn, attrOut, attrPayload, attrPrefix = 2, 4, 5, 9, 10
)

// ErrOverrun means that packets came faster than they were read, and some are lost.
var ErrOverrun = errors.New("packets arrived faster than they were answered")

// Log reads the packets that the rules hand over.
type Log struct {
	// FD becomes readable when a packet waits.
	FD     int
	buffer []byte
	unread []byte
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
	l := &Log{FD: fd, buffer: make([]byte, 128<<10)}
	if err := l.bind(group); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot listen to NFLOG group %d; if another program does, set [intercept] log_group: %w", group, err), l.Close())
	}
	return l, nil
}

func (l *Log) bind(group uint16) error {
	b := nlattr.Begin(nil, logConfig, unix.NLM_F_REQUEST|unix.NLM_F_ACK)
	b = nlattr.Append(binary.BigEndian.AppendUint16(append(b, 0, 0), group), configCommand, commandBind)
	b = nlattr.Append(b, configMode, append(binary.BigEndian.AppendUint32(nil, 0xFFFF), copyPacket, 0)...)
	b = nlattr.Append(b, configThreshold, 0, 0, 0, 1) // a packet held back would add to its round trip
	if _, err := unix.Write(l.FD, nlattr.End(b)); err != nil {
		return err
	}
	n, err := unix.Read(l.FD, l.buffer)
	if err != nil {
		return err
	}
	if kind, body, _ := nlattr.NextMessage(l.buffer[:n]); kind == unix.NLMSG_ERROR && binary.NativeEndian.Uint32(body) != 0 {
		return unix.Errno(-int32(binary.NativeEndian.Uint32(body)))
	}
	return nil
}

// Next reads a packet into e, which is valid until the next call. It reports
// false when none waits.
func (l *Log) Next(e *responder.Taken) (bool, error) {
	for {
		kind, body, rest := nlattr.NextMessage(l.unread)
		if l.unread = rest; kind == logPacket && len(body) >= 4 && parseLogged(e, body[4:]) {
			return true, nil
		}
		if len(rest) > 0 {
			continue
		}
		n, err := unix.Read(l.FD, l.buffer)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return false, nil
		case errors.Is(err, unix.ENOBUFS):
			return false, ErrOverrun
		case err != nil:
			return false, err
		}
		l.unread = l.buffer[:n]
	}
}

var kinds = map[string]responder.Kind{
	beforeRouting + "\x00": responder.Expired,
	routed + "\x00":        responder.Expired,
	routedWithHop + "\x00": responder.Expired,
	probeRequest + "\x00":  responder.Probe,
	underlayError + "\x00": responder.Underlay,
}

// parseLogged reports false for a packet that another program's rule logged.
func parseLogged(e *responder.Taken, b []byte) bool {
	*e = responder.Taken{}
	for kind, v, rest := nlattr.Next(b); v != nil; kind, v, rest = nlattr.Next(rest) {
		switch {
		case kind == attrPayload:
			e.Bytes = v
		case kind == attrPrefix:
			e.HasHopHash = string(v) == routedWithHop+"\x00"
			e.Kind = kinds[string(v)]
		case len(v) != 4:
		case kind == attrMark:
			e.Mark = binary.BigEndian.Uint32(v)
		case kind == attrIn:
			e.Arrival = binary.BigEndian.Uint32(v)
		case kind == attrOut:
			e.Departure = binary.BigEndian.Uint32(v)
		}
	}
	if e.HasHopHash {
		e.HopHash, e.Mark = e.Mark, 0
	}
	return e.Kind != ""
}

// Close stops listening.
func (l *Log) Close() error { return unix.Close(l.FD) }
