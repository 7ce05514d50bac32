package netstate

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// Attributes of a forwarding entry that x/sys lacks.
const ndaSourceVNI, ndaNexthop = 11, 13

// Remotes asks the forwarding databases of VXLAN devices where frames go. No
// question costs more as they grow, since under EVPN they hold every MAC of a data centre.
type Remotes struct {
	fd             int
	request, reply []byte
	floods         floodLists
	stopFollowing  context.CancelFunc
}

// OpenRemotes opens the socket for look-ups.
func OpenRemotes() (*Remotes, error) {
	fd, err := nlattr.Open(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("opening a socket for VXLAN look-ups: %w", err)
	}
	return &Remotes{fd: fd, reply: make([]byte, 16<<10)}, nil
}

// Follow starts following the flood lists, unless that has been done. It waits
// for them for a second at most: a large database is read in the background.
func (r *Remotes) Follow() {
	if r.stopFollowing != nil {
		return
	}
	var ctx context.Context
	ctx, r.stopFollowing = context.WithCancel(context.Background())
	waiting, known := context.WithTimeout(ctx, time.Second)
	go r.floods.follow(ctx, known)
	<-waiting.Done()
}

// Close releases the sockets.
func (r *Remotes) Close() error {
	if r.stopFollowing != nil {
		r.stopFollowing()
	}
	return unix.Close(r.fd)
}

// Sends reports whether a VXLAN device sends frames for a MAC, in a VNI, to an
// address: by the MAC's own entry, or by flooding.
func (r *Remotes) Sends(l *Link, vni uint32, mac []byte, to netip.Addr) bool {
	flood := floodEntry{link: l.Index, remote: to}
	if l.Tunnel.External {
		flood.vni = vni
	}
	if r.floods.has(flood) {
		return true
	}
	b := append(nlattr.Begin(r.request, unix.RTM_GETNEIGH, unix.NLM_F_REQUEST), unix.AF_BRIDGE, 0, 0, 0)
	b = append(native.AppendUint32(b, l.Index), 0, 0, unix.NTF_SELF, 0)
	r.request = nlattr.AppendUint32(nlattr.Append(b, unix.NDA_LLADDR, mac...), unix.NDA_VNI, vni)
	e := parseForwarding(r.ask())
	return e.remote == to || e.nexthop != 0 && r.groupHas(e.nexthop, to)
}

// groupHas looks in a group of next hops, which EVPN makes for a host with several leaves.
func (r *Remotes) groupHas(id uint32, address netip.Addr) bool {
	return slices.ContainsFunc(r.nextHop(id).members, func(member uint32) bool { return r.nextHop(member).path.Gateway == address })
}

func (r *Remotes) nextHop(id uint32) nextHopObject {
	b := append(nlattr.Begin(r.request, unix.RTM_GETNEXTHOP, unix.NLM_F_REQUEST), make([]byte, unix.SizeofNhmsg)...)
	r.request = nlattr.AppendUint32(b, unix.NHA_ID, id)
	return parseObject(r.ask())
}

// ask sends the request. It returns the answer's body, or nil if there is no such entry.
func (r *Remotes) ask() []byte {
	_, body, _ := nlattr.Ask(r.fd, nlattr.End(r.request), r.reply)
	return body
}

// forwarding is an entry of a forwarding database, with one of its remotes.
type forwarding struct {
	link, vni, nexthop uint32
	floods             bool
	remote             netip.Addr
}

// parseForwarding returns the zero entry for a message of another kind.
func parseForwarding(b []byte) (e forwarding) {
	if len(b) < unix.SizeofNdMsg || b[0] != unix.AF_BRIDGE {
		return e
	}
	attributes := b[unix.SizeofNdMsg:]
	e.link, e.floods = native.Uint32(b[4:]), bytes.Equal(nlattr.Find(attributes, unix.NDA_LLADDR), make([]byte, 6))
	e.vni, e.nexthop = nlattr.Uint32(nlattr.Find(attributes, ndaSourceVNI)), nlattr.Uint32(nlattr.Find(attributes, ndaNexthop))
	e.remote, _ = netip.AddrFromSlice(nlattr.Find(attributes, unix.NDA_DST))
	return e
}
