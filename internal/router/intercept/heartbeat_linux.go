package intercept

import (
	"errors"
	"fmt"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

const (
	// BeatInterval is how often [Heartbeat.Renew] must be called.
	BeatInterval = 700 * time.Millisecond
	beatLifetime = 2500 * time.Millisecond

	heartbeatSet = "heartbeat"
	beatProtocol = 253 // set aside for experiments by RFC 3692
)

// alive matches while the daemon keeps up its heartbeat.
func (b *builder) alive() term {
	if b.heartbeat == nil {
		b.heartbeat = b.dynamicSet(heartbeatSet, nftables.TypeNFProto, beatLifetime)
		b.ownOutput = b.hook("own_output", atOutput, first)
		mayBeBeat := headerBytes(9, 1).is(beatProtocol) // quicker to test than the priority
		v4, v6 := ipVersion.constant(ipv4.nfproto), ipVersion.constant(ipv6.nfproto)
		b.ownOutput.add("The heartbeat keeps the rules matching a little longer", mayBeBeat, priority.is(beatPriority), b.heartbeat.remember(v4), b.heartbeat.remember(v6), drop)
		b.ownOutput.add("A pause leaves every packet to the kernel", mayBeBeat, priority.is(pausePriority), b.heartbeat.forget(v4), b.heartbeat.forget(v6), drop)
	}
	return ipVersion.in(b.heartbeat)
}

// Heartbeat sends the packets that keep the rules matching. The first output
// chain drops them. A transaction would do too, but would restart every other
// program's dump of the rule set.
type Heartbeat struct{ fd int }

// OpenHeartbeat opens its socket, which receives nothing.
func OpenHeartbeat() (*Heartbeat, error) {
	fd, err := RawSocket(unix.AF_INET, beatProtocol)
	if err != nil {
		return nil, err
	}
	return &Heartbeat{fd}, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BROADCAST, 1)
}

// Renew keeps the rules matching for a little longer. It needs any link that is up.
func (h *Heartbeat) Renew(link uint32) error { return h.send(link, beatPriority) }

// Pause leaves every packet to the kernel until the next [Heartbeat.Renew].
func (h *Heartbeat) Pause(link uint32) error { return h.send(link, pausePriority) }

// send uses a broadcast on a given link, which needs no route and meets no "ip rule".
func (h *Heartbeat) send(link uint32, priority int) error {
	err := unix.SetsockoptInt(h.fd, unix.SOL_SOCKET, unix.SO_PRIORITY, priority)
	if err == nil {
		everyone := &unix.SockaddrInet4{Addr: [4]byte{255, 255, 255, 255}}
		err = unix.Sendmsg(h.fd, []byte{0}, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(link)}), everyone, 0)
		if errors.Is(err, unix.EPERM) { // how the rule's drop shows
			return nil
		}
	}
	return err
}

// Close releases the socket.
func (h *Heartbeat) Close() error { return unix.Close(h.fd) }

// RawSocket opens a raw IP socket that receives nothing.
func RawSocket(family, protocol int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, fmt.Errorf("opening a raw socket: %w", err)
	}
	nothing := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	return fd, unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &nothing)
}
