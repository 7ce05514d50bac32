package probe

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

func open(proxy netip.Addr, o Options) (*socket, error) {
	to, err := sockaddr(proxy)
	if err != nil {
		return nil, err
	}
	domain, protocol := unix.AF_INET, unix.IPPROTO_ICMP
	if proxy.Is6() {
		domain, protocol = unix.AF_INET6, unix.IPPROTO_ICMPV6
	}
	// Raw comes first: Linux gives a ping socket no ICMPv6 errors about PROBE.
	s := &socket{proxy: proxy, to: to, raw: true}
	if s.fd, err = unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, protocol); err != nil {
		s.raw = false
		s.fd, err = unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, protocol)
	}
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf(`cannot open a ping socket (%w): allow them with `+
			`sudo sysctl net.ipv4.ping_group_range="0 2147483647", or run as root or with cap_net_raw`, err)
	}
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	if err := errors.Join(s.configure(o.HopCount), s.filter(), s.bind(o.Source)); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// configure asks for ICMP errors, and forbids a request over the interface's MTU.
func (s *socket) configure(hopCount uint8) (err error) {
	hops := cmp.Or(int(hopCount), -1) // -1 is the system's default
	level, options := unix.SOL_IP, map[int]int{unix.IP_RECVERR: 1, unix.IP_TTL: hops, unix.IP_MTU_DISCOVER: unix.IP_PMTUDISC_PROBE}
	if s.proxy.Is6() {
		level, options = unix.SOL_IPV6, map[int]int{
			unix.IPV6_RECVERR: 1, unix.IPV6_UNICAST_HOPS: hops, unix.IPV6_MTU_DISCOVER: unix.IPV6_PMTUDISC_PROBE, unix.IPV6_DONTFRAG: 1,
		}
	}
	for name, value := range options {
		err = cmp.Or(err, unix.SetsockoptInt(s.fd, level, name, value))
	}
	return os.NewSyscallError("setsockopt", err)
}

// filter keeps other ICMP traffic from filling a raw socket between requests.
// A set bit blocks a type; over IPv4 only the types below 32 have one.
func (s *socket) filter() error {
	if !s.raw {
		return nil
	}
	if s.proxy.Is4() {
		return os.NewSyscallError("setsockopt", unix.SetsockoptInt(s.fd, unix.SOL_RAW, unix.ICMP_FILTER, -1))
	}
	var blocked unix.ICMPv6Filter
	for i := range blocked.Data {
		blocked.Data[i] = math.MaxUint32
	}
	reply := icmpext.IPv6.ProbeReplyType()
	blocked.Data[reply/32] &^= 1 << (reply % 32)
	return os.NewSyscallError("setsockopt", unix.SetsockoptICMPv6Filter(s.fd, unix.SOL_ICMPV6, unix.ICMPV6_FILTER, &blocked))
}

func (s *socket) bind(source netip.Addr) error {
	if !source.IsValid() {
		return nil
	}
	// A raw socket would also take a broadcast address.
	own, err := net.InterfaceAddrs()
	if err == nil && !slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, ok := a.(*net.IPNet)
		return ok && prefix.IP.Equal(source.AsSlice())
	}) {
		return fmt.Errorf("the source %s is not an address of this host", source)
	}
	from, err := sockaddr(source.WithZone(cmp.Or(source.Zone(), s.proxy.Zone())))
	if err == nil {
		err = unix.Bind(s.fd, from)
	}
	if err != nil {
		return fmt.Errorf("cannot send from %s: %w", source, err)
	}
	return nil
}

func sockaddr(a netip.Addr) (unix.Sockaddr, error) {
	if a.Is4() {
		return &unix.SockaddrInet4{Addr: a.As4()}, nil
	}
	index, err := strconv.ParseUint(cmp.Or(a.Zone(), "0"), 10, 32)
	if err != nil {
		link, err := net.InterfaceByName(a.Zone())
		if err != nil {
			return nil, fmt.Errorf("this host has no interface %q", a.Zone())
		}
		index = uint64(link.Index)
	}
	return &unix.SockaddrInet6{Addr: a.As16(), ZoneId: uint32(index)}, nil
}
