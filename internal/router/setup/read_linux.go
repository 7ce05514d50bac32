package setup

import (
	"os"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// Read reads the host with the privileges of the calling thread.
func Read(features Features) (Host, error) {
	state, err := netstate.Read()
	return Host{State: state, Features: features, Firewall: ReadFirewall(), IPsec: readIPsec(), User: uint32(os.Geteuid())}, err
}

// Watcher keeps a host up to date, as far as that is cheap.
type Watcher struct {
	links *netstate.Watcher
	ipsec int // -1 on a kernel without IPsec
}

// Watch starts watching. Call it before [Read], so as to miss nothing.
func Watch() (*Watcher, error) {
	links, err := netstate.Watch()
	if err != nil {
		return nil, err
	}
	ipsec, _ := nlattr.Open(unix.NETLINK_XFRM, groupExpiry, groupPolicy)
	return &Watcher{links, ipsec}, nil
}

// Descriptors become readable when [Watcher.Follow] has work.
func (w *Watcher) Descriptors() [2]int { return [2]int{w.links.FD, w.ipsec} }

// Follow is [netstate.Watcher.Follow]. A change of IPsec leaves every destination in doubt.
func (w *Watcher) Follow(h *Host) (readAgain bool, err error) {
	h.State.FollowHostname()
	readAgain, err = w.links.Follow(h.State)
	if w.ipsec >= 0 && nlattr.Drain(w.ipsec) {
		h.IPsec, readAgain = AnyIPsec, true
	}
	return readAgain, err
}

// Close stops watching.
func (w *Watcher) Close() error {
	_ = unix.Close(w.ipsec) // it may be -1
	return w.links.Close()
}
