package netstate

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// Watcher follows the kernel's notices. What one costs does not depend on how many links there are.
type Watcher struct {
	// FD becomes readable when a notice waits.
	FD     int
	buffer []byte
}

// Watch starts watching. Call it before [Read], so as to miss nothing.
func Watch() (*Watcher, error) {
	fd, err := nlattr.Open(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR,
		unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF, unix.RTNLGRP_NEXTHOP)
	if err != nil {
		return nil, fmt.Errorf("watching for changes of links: %w", err)
	}
	nlattr.Enlarge(fd, 2<<20)
	return &Watcher{fd, make([]byte, 64<<10)}, nil
}

// Follow applies the notices that wait, and reports whether they call for a new
// [Read] too. After an error some are lost, and the state must not be used.
func (w *Watcher) Follow(s *State) (readAgain bool, err error) {
	rulesChanged := false
	for {
		n, err := unix.Read(w.FD, w.buffer)
		if errors.Is(err, unix.EAGAIN) {
			break
		} else if err != nil {
			return true, fmt.Errorf("following changes of links: %w", err)
		}
		for kind, body, rest := nlattr.NextMessage(w.buffer[:n]); body != nil; kind, body, rest = nlattr.NextMessage(rest) {
			rulesChanged = rulesChanged || kind == unix.RTM_NEWRULE || kind == unix.RTM_DELRULE
			readAgain = s.apply(kind, body) || readAgain
		}
	}
	if rulesChanged {
		return true, s.readRules()
	}
	return readAgain, nil
}

// Close stops watching.
func (w *Watcher) Close() error { return unix.Close(w.FD) }

func (s *State) apply(kind uint16, body []byte) (readAgain bool) {
	s.Version++
	var l *Link
	switch kind {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		s.applyLink(kind, body)
		return true
	case unix.RTM_NEWNETCONF:
		return true
	case unix.RTM_NEWADDR:
		l = s.setAddress(body, true)
	case unix.RTM_DELADDR:
		l = s.removeAddress(body)
	}
	return l != nil && l.Bridged && l.AboveTunnel // its addresses tell whether it routes into the tunnel
}

func (s *State) applyLink(kind uint16, body []byte) {
	if len(body) < unix.SizeofIfInfomsg {
		return
	}
	old := s.Links[native.Uint32(body[4:])]
	carriesTunnel := old != nil && (old.Tunnel != nil || old.AboveTunnel)
	if body[0] != unix.AF_UNSPEC { // a bridge tells of a port, and of its VLANs
		s.TunnelsMoved = s.TunnelsMoved || carriesTunnel
		return
	}
	if kind == unix.RTM_DELLINK {
		s.removeLink(old)
		return
	}
	details, err := netlink.LinkDeserialize(nil, slices.Clone(body))
	if err != nil {
		s.removeLink(old) // what is not known is not named
		return
	}
	a := details.Attrs()
	moved := old == nil || old.Master != uint32(a.MasterIndex)
	s.TunnelsMoved = s.TunnelsMoved || moved && carriesTunnel
	l := s.setLink(details)
	if parent := s.parentOf(details); parent != nil {
		parent.Carries = true
	}
	if moved && !l.IsVRF() {
		l.VRF, l.Bundle = 0, 0
		if master := s.Links[l.Master]; master != nil && master.IsVRF() {
			l.VRF = master.Index
		}
	}
}

// removeLink takes nil too.
func (s *State) removeLink(l *Link) {
	if l == nil {
		return
	}
	s.eachName(l, index[string].remove)
	for _, a := range l.Addresses {
		s.byAddress.remove(a.Addr, l)
	}
	delete(s.Links, l.Index)
}

func (s *State) removeAddress(body []byte) *Link {
	l, a, _ := s.parseAddress(body)
	if l == nil {
		return nil
	}
	l.Addresses = slices.DeleteFunc(l.Addresses, a.isSame)
	if !slices.ContainsFunc(l.Addresses, func(other Address) bool { return other.Addr == a.Addr }) {
		s.byAddress.remove(a.Addr, l)
	}
	return l
}

func (x index[K]) remove(key K, l *Link) {
	if x[key] = slices.DeleteFunc(x[key], func(other *Link) bool { return other == l }); len(x[key]) == 0 {
		delete(x, key)
	}
}
