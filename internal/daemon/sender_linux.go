package daemon

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/responder"
)

// sender sends replies from raw ICMP sockets, so that the kernel routes them
// and writes their IP headers as it does for its own errors.
type sender struct{ v4, v6 int }

// openSender opens sockets for errors, or else for PROBE replies.
func openSender(probe bool) (*sender, error) {
	s := &sender{}
	var err error
	if s.v4, err = rawSocket(unix.AF_INET, unix.IPPROTO_ICMP); errors.Is(err, unix.EPERM) {
		return nil, errPrivilege
	} else if err != nil {
		return nil, fmt.Errorf("opening a raw socket: %w", err)
	}
	if s.v6, err = rawSocket(unix.AF_INET6, unix.IPPROTO_ICMPV6); errors.Is(err, unix.EAFNOSUPPORT) {
		err = nil // a kernel without IPv6 hands over no IPv6 packets
	}
	if probe { // section 4: TTL 255, and never fragmented
		if s.v6 >= 0 {
			err = errors.Join(err,
				unix.SetsockoptInt(s.v6, unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, 255),
				unix.SetsockoptInt(s.v6, unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1))
		}
		return s, errors.Join(err,
			unix.SetsockoptInt(s.v4, unix.IPPROTO_IP, unix.IP_TTL, 255),
			unix.SetsockoptInt(s.v4, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO))
	}
	const internetworkControl = 0xC0
	return s, errors.Join(err,
		unix.SetsockoptInt(s.v4, unix.IPPROTO_IP, unix.IP_TOS, internetworkControl),
		unix.SetsockoptInt(s.v4, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT))
}

// rawSocket opens a socket that receives nothing.
func rawSocket(family, protocol int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, err
	}
	nothing := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	return fd, unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &nothing)
}

func (s *sender) send(r responder.Reply) error {
	var from []byte
	if r.Destination.Is4() {
		if r.Source.IsValid() {
			from = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(r.Link), Spec_dst: r.Source.As4()})
		}
		return unix.Sendmsg(s.v4, r.Message, from, &unix.SockaddrInet4{Addr: r.Destination.As4()}, 0)
	}
	if r.Source.IsValid() {
		from = unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: r.Link, Addr: r.Source.As16()})
	}
	return unix.Sendmsg(s.v6, r.Message, from, &unix.SockaddrInet6{Addr: r.Destination.As16()}, 0)
}

func (s *sender) Close() error { return errors.Join(unix.Close(s.v4), unix.Close(s.v6)) }
