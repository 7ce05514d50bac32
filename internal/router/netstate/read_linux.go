package netstate

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// Read returns the present state. A dump that a change interrupts is used as
// it is: the [Watcher] reports that change, and the state is read again.
func Read() (*State, error) {
	links, err1 := netlink.LinkList()
	addresses, err2 := netlink.AddrList(nil, netlink.FAMILY_ALL)
	rules, err3 := netlink.RuleList(netlink.FAMILY_ALL)
	for _, err := range []error{err1, err2, err3} {
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return nil, fmt.Errorf("reading links, addresses and rules: %w", err)
		}
	}
	s := &State{Links: make(map[uint32]*Link, len(links)), owned: map[ownAddress]bool{}}
	s.Hostname, _ = os.Hostname() // without one, the node object has no name
	forwards6 := Sysctl("ipv6/conf/all/forwarding") != "0"
	for _, l := range links {
		a := l.Attrs()
		link := &Link{
			Index: uint32(a.Index), MTU: uint32(a.MTU), Name: a.Name, MAC: a.HardwareAddr,
			AltNames: a.AltNames, Running: a.RawFlags&unix.IFF_RUNNING != 0,
			PointToPoint: a.RawFlags&unix.IFF_POINTOPOINT != 0, Tunnel: tunnelOf(l),
			Forwards4: Sysctl("ipv4/conf/"+a.Name+"/forwarding") != "0", Forwards6: forwards6,
		}
		s.Links[link.Index] = link
		if l.Type() == "vrf" {
			s.VRFs = append(s.VRFs, link.Index)
		}
		if link.Tunnel != nil {
			s.Tunnels = append(s.Tunnels, link)
		}
	}
	s.stack(links)
	for _, a := range addresses {
		address := addressOf(a.IP)
		if l := s.Links[uint32(a.LinkIndex)]; l != nil && a.Flags&unix.IFA_F_TENTATIVE == 0 && address.IsValid() {
			l.Addresses = append(l.Addresses, address)
			s.owned[ownAddress{l.VRF, address}] = !address.IsMulticast()
		}
	}
	for _, r := range rules {
		if r.Mask != nil {
			s.RuleMarks |= *r.Mask
		} else if r.Mark != 0 {
			s.RuleMarks = math.MaxUint32
		}
		const local, main = 0, 32766 // the priorities of the kernel's own rules start at these
		s.PolicyRouted = s.PolicyRouted || r.Priority > local && r.Priority < main || r.Table < unix.RT_TABLE_DEFAULT || r.Table > unix.RT_TABLE_LOCAL
	}
	return s, s.indexTunnels(links)
}

// addressOf reads the unspecified address as none.
func addressOf(ip net.IP) netip.Addr {
	if a, _ := netip.AddrFromSlice(ip); !a.Unmap().IsUnspecified() {
		return a.Unmap()
	}
	return netip.Addr{}
}

// Sysctl returns a network setting, or "0" where the kernel has no such thing.
func Sysctl(name string) string {
	b, err := os.ReadFile("/proc/sys/net/" + name)
	if err != nil {
		return "0"
	}
	return strings.TrimSpace(string(b))
}

// Watcher is a descriptor that becomes readable when the state has changed.
type Watcher int

// Watch starts watching. Call it before the first [Read], so as to miss nothing.
func Watch() (Watcher, error) {
	var groups uint32
	for _, g := range []int{
		unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_RULE,
		unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF,
	} {
		groups |= 1 << (g - 1)
	}
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups})
	}
	if err != nil {
		return 0, fmt.Errorf("watching for changes of links: %w", err)
	}
	return Watcher(fd), nil
}

// Changed reports whether notices have come since the last call. What they say
// does not matter, nor that some overflowed, because the whole state is read again.
func (w Watcher) Changed() bool { return nlattr.Drain(int(w)) }

// Close stops watching.
func (w Watcher) Close() error { return unix.Close(int(w)) }
