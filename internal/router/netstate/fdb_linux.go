package netstate

import (
	"context"
	"fmt"
	"net/netip"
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
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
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
	e := parseForwarding(r.ask(unix.RTM_NEWNEIGH))
	return e.remote == to || e.nexthop != 0 && r.groupHas(e.nexthop, to)
}

// groupHas looks in a group of next hops, which EVPN makes for a host with several leaves.
func (r *Remotes) groupHas(id uint32, address netip.Addr) bool {
	const memberSize = 8
	var members []uint32
	for b := r.nexthop(id, unix.NHA_GROUP); len(b) >= memberSize; b = b[memberSize:] {
		members = append(members, native.Uint32(b))
	}
	for _, member := range members {
		if gateway, _ := netip.AddrFromSlice(r.nexthop(member, unix.NHA_GATEWAY)); gateway == address {
			return true
		}
	}
	return false
}

// nexthop returns an attribute of a nexthop object, which is valid until the next question.
func (r *Remotes) nexthop(id uint32, attribute uint16) []byte {
	const header = 8
	b := append(nlattr.Begin(r.request, unix.RTM_GETNEXTHOP, unix.NLM_F_REQUEST), make([]byte, header)...)
	r.request = nlattr.AppendUint32(b, unix.NHA_ID, id)
	body := r.ask(unix.RTM_NEWNEXTHOP)
	for kind, v, rest := nlattr.Next(body[min(header, len(body)):]); v != nil; kind, v, rest = nlattr.Next(rest) {
		if kind == attribute {
			return v
		}
	}
	return nil
}

// ask sends the request, and returns the body of an answer of that kind, or nil.
func (r *Remotes) ask(want uint16) []byte {
	if _, err := unix.Write(r.fd, nlattr.End(r.request)); err != nil {
		return nil
	}
	n, _ := unix.Read(r.fd, r.reply)
	if kind, body, _ := nlattr.NextMessage(r.reply[:max(n, 0)]); kind == want {
		return body
	}
	return nil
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
	e.link = native.Uint32(b[4:])
	for kind, v, rest := nlattr.Next(b[unix.SizeofNdMsg:]); v != nil; kind, v, rest = nlattr.Next(rest) {
		switch {
		case kind == unix.NDA_LLADDR:
			e.floods = string(v) == "\x00\x00\x00\x00\x00\x00"
		case kind == unix.NDA_DST:
			e.remote, _ = netip.AddrFromSlice(v)
		case kind == ndaSourceVNI && len(v) == 4:
			e.vni = native.Uint32(v)
		case kind == ndaNexthop && len(v) == 4:
			e.nexthop = native.Uint32(v)
		}
	}
	return e
}
