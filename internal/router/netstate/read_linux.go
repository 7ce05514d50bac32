package netstate

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// Read returns the present state. It takes time in proportion to the links.
func Read() (*State, error) {
	s, details := NewState(), map[int]netlink.Link{}
	err := dump(unix.RTM_GETLINK, unix.SizeofIfInfomsg, func(_ uint16, body []byte) error {
		l, err := netlink.LinkDeserialize(nil, slices.Clone(body))
		if err == nil {
			details[l.Attrs().Index] = l
		}
		return err
	})
	var links []netlink.Link
	for _, index := range slices.Sorted(maps.Keys(details)) {
		l := details[index]
		links = append(links, l)
		link := s.setLink(l)
		if link.Tunnel = tunnelOf(l); link.Tunnel != nil {
			s.Tunnels = append(s.Tunnels, link)
		}
	}
	s.stack(links)
	err = errors.Join(err, s.readRules(),
		dump(unix.RTM_GETADDR, unix.SizeofIfAddrmsg, func(_ uint16, body []byte) error { s.setAddress(body, false); return nil }),
		s.readForwarding())
	if err != nil {
		return nil, fmt.Errorf("reading links, addresses and rules: %w", err)
	}
	s.FollowHostname()
	return s, s.indexTunnels(links)
}

// dump repeats one that a change has interrupted, since it may have missed
// entries that did not change. So visit must allow for seeing one twice.
func dump(kind uint16, headerSize int, visit nlattr.Visitor) error {
	for range 5 {
		if err := nlattr.Dump(unix.NETLINK_ROUTE, kind, make([]byte, headerSize), visit); !errors.Is(err, nlattr.ErrInterrupted) {
			return err
		}
	}
	return nil
}

// setLink adds a link, or changes what the kernel says of that link alone.
func (s *State) setLink(details netlink.Link) *Link {
	a := details.Attrs()
	l := s.Links[uint32(a.Index)]
	if l == nil {
		l = &Link{Index: uint32(a.Index), OnSwitch: a.PhysSwitchID != 0}
		s.Links[l.Index] = l
	}
	if l.Name != a.Name || !slices.Equal(l.MAC, a.HardwareAddr) || !slices.Equal(l.AltNames, a.AltNames) {
		s.eachName(l, index[string].remove)
		l.Name, l.AltNames, l.MAC = a.Name, a.AltNames, a.HardwareAddr
		s.eachName(l, index[string].add)
	}
	l.MTU, l.Master, l.HasXDP = uint32(a.MTU), uint32(a.MasterIndex), a.Xdp != nil && a.Xdp.Attached
	l.Up, l.Running = a.RawFlags&unix.IFF_UP != 0, a.RawFlags&unix.IFF_RUNNING != 0
	l.PointToPoint = a.RawFlags&unix.IFF_POINTOPOINT != 0 || a.EncapType == "none" // an xfrm interface has no neighbours, and no flag to say so
	s.HasSwitch = s.HasSwitch || l.OnSwitch
	if details.Type() == "vrf" && !l.IsVRF() {
		l.VRF, s.VRFs = l.Index, append(s.VRFs, l.Index)
	}
	return l
}

// parseAddress returns a nil link if the message is not about a known one.
func (s *State) parseAddress(body []byte) (l *Link, a Address, usable bool) {
	if len(body) < unix.SizeofIfAddrmsg || body[0] != unix.AF_INET && body[0] != unix.AF_INET6 {
		return nil, a, false
	}
	b, bits, flags := body[unix.SizeofIfAddrmsg:], int(body[1]), body[2]
	peer, _ := netip.AddrFromSlice(nlattr.Find(b, unix.IFA_ADDRESS))
	local, hasLocal := netip.AddrFromSlice(nlattr.Find(b, unix.IFA_LOCAL))
	if !hasLocal {
		local = peer
	}
	a = Address{local, netip.PrefixFrom(peer, bits), body[3], flags&unix.IFA_F_SECONDARY != 0, flags&unix.IFA_F_DEPRECATED != 0}
	return s.Links[native.Uint32(body[4:])], a, local.IsValid() && flags&unix.IFA_F_TENTATIVE == 0
}

// setAddress keeps the kernel's order, in which a new IPv6 address comes first.
func (s *State) setAddress(body []byte, isNew bool) *Link {
	l, a, usable := s.parseAddress(body)
	if l == nil || !usable {
		return l
	}
	// Looking only where the index has the address keeps a long list quick to read.
	if slices.Contains(s.byAddress[a.Addr], l) {
		if i := slices.IndexFunc(l.Addresses, a.isSame); i >= 0 {
			l.Addresses[i] = a
			return l
		}
	}
	at := len(l.Addresses)
	if first := 0; isNew && a.Is6() {
		for first < at && l.Addresses[first].Is4() {
			first++
		}
		at = first
	}
	l.Addresses = slices.Insert(l.Addresses, at, a)
	s.byAddress.add(a.Addr, l)
	return l
}

func (a Address) isSame(b Address) bool { return a.Addr == b.Addr && (a.Is6() || a.Subnet == b.Subnet) }

func (s *State) readForwarding() error {
	const attrLink, attrForwarding, allLinks = 1, 2, 1<<32 - 1
	forwards6 := false
	err := dump(unix.RTM_GETNETCONF, 4, func(_ uint16, body []byte) error {
		index, on := nlattr.Uint32(nlattr.Find(body[4:], attrLink)), nlattr.Uint32(nlattr.Find(body[4:], attrForwarding)) != 0
		if l := s.Links[index]; l != nil && body[0] == unix.AF_INET {
			l.Forwards4 = on
		} else if index == allLinks && body[0] == unix.AF_INET6 {
			forwards6 = on
		}
		return nil
	})
	for _, l := range s.Links {
		l.Forwards6 = forwards6
	}
	return err
}

func (s *State) readRules() error {
	s.Rules = Rules{}
	err := dump(unix.RTM_GETRULE, unix.SizeofRtMsg, func(_ uint16, body []byte) error {
		s.Rules.add(body)
		return nil
	})
	if errors.Is(err, unix.EOPNOTSUPP) { // a kernel without policy routing
		return nil
	}
	return err
}

// add reads a struct fib_rule_hdr and its attributes.
func (r *Rules) add(body []byte) {
	const attrFlowLabel, lastKnown = 26, 30
	if len(body) < unix.SizeofRtMsg || body[0] != unix.AF_INET && body[0] != unix.AF_INET6 {
		return
	}
	tos, table, action := body[3], body[4], body[7]
	r.Selective = r.Selective || tos != 0 || table < unix.RT_TABLE_DEFAULT || action != unix.FR_ACT_TO_TBL
	for kind, v := range nlattr.All(body[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.FRA_TABLE, unix.FRA_PRIORITY, unix.FRA_PROTOCOL, unix.FRA_SUPPRESS_PREFIXLEN, unix.FRA_PAD:
			continue
		case unix.FRA_SRC:
			r.BySource = true
		case unix.FRA_FWMASK:
			r.Marks |= nlattr.Uint32(v)
		case unix.FRA_UID_RANGE:
			r.Users = append(r.Users, [2]uint32{nlattr.Uint32(v[:len(v)/2]), nlattr.Uint32(v[len(v)/2:])})
		}
		r.Selective = true
		r.Hidden = r.Hidden || kind == unix.FRA_TUN_ID || kind == attrFlowLabel || kind > lastKnown
	}
}

// FollowHostname reads the host name again, since the kernel sends no notice of a change.
func (s *State) FollowHostname() {
	var system unix.Utsname
	if unix.Uname(&system) != nil {
		return // the node object keeps the name that it has, if any
	}
	if name := system.Nodename[:max(0, slices.Index(system.Nodename[:], 0))]; string(name) != s.Hostname {
		s.Hostname = string(name)
		s.Version++
	}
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
