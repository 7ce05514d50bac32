package trace

import (
	"errors"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// socketBuffer holds the replies that come while the loop is busy.
const socketBuffer = 8 << 20

// socketKey is what the flows on one socket have in common.
type socketKey struct {
	ipv4   bool
	source netip.Addr
	// number counts the flows of a multipath trace, each of which needs a port.
	number int
}

// sharedSockets are the sockets of a bulk run, opened as targets need them.
type sharedSockets struct {
	o      Options
	epoll  int
	events [batchSize]unix.EpollEvent
	byKey  map[socketKey]*sharedSocket
	byFD   map[int32]*sharedSocket
	batch  *batch
	// full is set while the kernel has no room for the next probe.
	full bool
}

// targetError is a failure to open a flow that other targets need not share.
type targetError struct{ error }

func (e targetError) Unwrap() error { return e.error }

func newSharedSockets(o Options) (*sharedSockets, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	return &sharedSockets{o: o, epoll: epoll, byKey: map[socketKey]*sharedSocket{}, byFD: map[int32]*sharedSocket{}, batch: new(batch)}, nil
}

func (ss *sharedSockets) close() {
	_ = unix.Close(ss.epoll)
	for _, s := range ss.byKey {
		s.close()
	}
}

// get returns the socket for one of the flows to target.
func (ss *sharedSockets) get(target netip.Addr, number int) (*sharedSocket, error) {
	o, err := ss.o, error(nil)
	// A checksum or a token covers the source. And both families can have one
	// port only if each is bound to an address.
	if !o.Source.IsValid() && (o.Protocol == TCP || o.TokenKey != nil || o.SourcePort != 0) {
		if o.Source, err = sourceFor(target, o); errors.Is(err, unix.ENODEV) {
			return nil, err
		} else if err != nil {
			return nil, targetError{err}
		}
	}
	key := socketKey{target.Is4(), o.Source, number}
	if s := ss.byKey[key]; s != nil {
		return s, nil
	}
	open := openWithQuotes
	if o.Multipath {
		open = openNetwork
	}
	n, err := open(target.WithZone(""), o)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, targetError{err}
	} else if err != nil {
		return nil, err
	}
	s := &sharedSocket{n.(*socket), key, map[netip.Addr]*sharedFlow{}, map[tag]*sharedFlow{}}
	ss.byKey[key] = s
	if s.listener != nil {
		// The filter is for one target. And a socket that is not told of errors
		// can send whole batches.
		err = errors.Join(ss.watch(s, int(s.listener.Fd)),
			unix.SetsockoptInt(int(s.listener.Fd), unix.SOL_SOCKET, unix.SO_DETACH_FILTER, 0),
			unix.SetsockoptInt(s.fd, s.ip.level, s.ip.recvErr, 0))
	}
	return s, errors.Join(err, ss.watch(s, s.fd))
}

func (ss *sharedSockets) watch(s *sharedSocket, fd int) error {
	ss.byFD[int32(fd)] = s
	for _, buffer := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, buffer[0], socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, buffer[1], socketBuffer) // as much as is allowed
		}
	}
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(ss.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}))
}

func sourceFor(target netip.Addr, o Options) (netip.Addr, error) {
	s := &socket{ip: ipv6Options, flow: flow{target: netip.AddrPortFrom(target, o.Port)}}
	if target.Is4() {
		s.ip = ipv4Options
	}
	defer s.close()
	return s.routedSource(o)
}

// receive waits for a reply, if need be, and delivers all that there are. It
// returns a time by which every reply that had come has been read.
func (ss *sharedSockets) receive(wait time.Duration) (time.Time, error) {
	if wait > 0 {
		timeout := unix.NsecToTimespec(int64(wait))
		// Whatever ends the wait, the sockets are looked at next.
		_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(ss.epoll), Events: unix.POLLIN}}, &timeout, nil)
	}
	now := time.Now()
	for range len(ss.byFD)/len(ss.events) + 1 {
		n, err := unix.EpollWait(ss.epoll, ss.events[:], 0)
		if err != nil {
			return now, os.NewSyscallError("epoll_wait", err)
		}
		for _, event := range ss.events[:n] {
			if event.Events&unix.EPOLLERR != 0 {
				ss.batch.drain(ss.byFD[event.Fd], int(event.Fd), unix.MSG_ERRQUEUE)
			}
			// This also clears an error that found no room in the queue.
			ss.batch.drain(ss.byFD[event.Fd], int(event.Fd), 0)
		}
	}
	return now, nil
}

// send sends the pending probes of flows, and returns how many it is done with.
func (ss *sharedSockets) send(flows []*sharedFlow) (done int) {
	for ss.full = false; done < len(flows) && !ss.full; {
		end := done + 1
		for end < len(flows) && flows[end].socket == flows[done].socket {
			end++
		}
		done += ss.batch.send(flows[done:end])
		ss.full = done < end
	}
	return done
}
