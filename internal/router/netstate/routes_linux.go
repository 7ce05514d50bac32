package netstate

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

var native = binary.NativeEndian

// Routes asks the kernel about routes and neighbours. A route is valid until the
// next [Routes.Match].
type Routes struct {
	fd             int
	request, reply []byte
	chosen         Route
	// The last look-up for a forwarded packet, and for one of the router's own.
	forwarded, own memo
	// Changes of these settings are not announced, so they are read for each batch.
	hashPolicy, inboundSource, reflect4, reflect6 setting
	// What has been read of nexthop objects and wide routes holds for one version of the state.
	version uint64
	objects map[uint32]nextHopObject
	wide    wideRoutes
}

type memo struct {
	request []byte
	route   Route
	err     error
}

type setting struct {
	fd    int
	value [1]byte
}

func openSetting(name string) setting {
	fd, _ := unix.Open("/proc/sys/net/"+name, unix.O_RDONLY|unix.O_CLOEXEC, 0) // -1 reads as unknown
	return setting{fd: fd}
}

// digit returns the setting's first character, or 0 if it is unknown.
func (s *setting) digit() byte {
	if s.value[0] == 0 {
		_, _ = unix.Pread(s.fd, s.value[:], 0)
	}
	return s.value[0]
}

// OpenRoutes opens the socket for look-ups.
func OpenRoutes() (*Routes, error) {
	fd, err := nlattr.Open(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("opening a socket for route look-ups: %w", err)
	}
	return &Routes{
		objects: map[uint32]nextHopObject{}, wide: wideRoutes{changes: -1},
		reflect4: openSetting("ipv4/fwmark_reflect"), reflect6: openSetting("ipv6/fwmark_reflect"),
		fd: fd, reply: make([]byte, 64<<10),
		hashPolicy: openSetting("ipv4/fib_multipath_hash_policy"), inboundSource: openSetting("ipv4/icmp_errors_use_inbound_ifaddr"),
	}, nil
}

// Close releases the descriptors.
func (r *Routes) Close() error {
	for _, fd := range []int{r.wide.changes, r.hashPolicy.fd, r.inboundSource.fd, r.reflect4.fd, r.reflect6.fd} {
		_ = unix.Close(fd) // some kernels lack it
	}
	return unix.Close(r.fd)
}

// ReflectsMark reports whether the kernel's error to an address has the mark of the packet that caused it.
func (r *Routes) ReflectsMark(to netip.Addr) bool {
	if to.Is4() {
		return r.reflect4.digit() == '1'
	}
	return r.reflect6.digit() == '1'
}

// InboundSource reports whether the kernel sends ICMPv4 errors from the
// address of the interface that the packet arrived on.
func (r *Routes) InboundSource() bool { return r.inboundSource.digit() == '1' }

// Match returns the route for a packet, with all its paths.
func (r *Routes) Match(q *Query) (*Route, error) {
	m := &r.own
	if q.Arrival != 0 {
		m = &r.forwarded
	}
	if r.request = q.marshal(r.request, unix.RTM_F_FIB_MATCH); !bytes.Equal(r.request, m.request) {
		m.request = append(m.request[:0], r.request...)
		if m.err = r.get(&m.route); errors.Is(m.err, unix.EMSGSIZE) {
			m.err = r.getWide(q, &m.route)
		}
	}
	if m.err != nil {
		return nil, m.err
	}
	return &m.route, nil
}

// Forget makes the next look-ups ask the kernel afresh. Call it after reading
// packets: an answer is then newer than every packet that it serves.
func (r *Routes) Forget(s *State) {
	r.forwarded.request, r.own.request = r.forwarded.request[:0], r.own.request[:0]
	r.hashPolicy.value[0], r.inboundSource.value[0], r.reflect4.value[0], r.reflect6.value[0] = 0, 0, 0, 0
	if r.version != s.Version {
		r.version = s.Version
		clear(r.objects)
		clear(r.wide.known)
	}
}

// Choose returns the path that a packet takes on an equal-cost route. It
// reports false unless a look-up hashes as forwarding does, which holds only
// for IPv4 under hash policy 0 and, for the fields that it can pass, 3.
func (r *Routes) Choose(q *Query) (Path, bool) {
	policy := r.hashPolicy.digit()
	if exact := policy == '0' || policy == '3' && q.hasPorts(); !exact || q.Arrival == 0 || !q.Packet.Source.Is4() {
		return Path{}, false
	}
	return r.Pick(q)
}

// Pick returns the path that a look-up chooses, which forwarding may not.
func (r *Routes) Pick(q *Query) (Path, bool) {
	if r.request = q.marshal(r.request, 0); r.get(&r.chosen) != nil || len(r.chosen.Paths) != 1 {
		return Path{}, false
	}
	return r.chosen.Paths[0], true
}

func (q *Query) hasPorts() bool {
	p := &q.Packet
	return (p.Protocol == unix.IPPROTO_UDP || p.Protocol == unix.IPPROTO_TCP) && len(p.Payload) >= 4 && !q.Fragment
}

func appendAddress(b []byte, kind uint16, a netip.Addr) []byte {
	full := a.As16()
	return nlattr.Append(b, kind, full[16-a.BitLen()/8:]...)
}

func (q *Query) marshal(b []byte, flags uint32) []byte {
	p := &q.Packet
	family, icmp := byte(unix.AF_INET6), byte(unix.IPPROTO_ICMPV6)
	if p.Destination.Is4() {
		family, icmp = unix.AF_INET, unix.IPPROTO_ICMP
	}
	b = nlattr.Begin(b, unix.RTM_GETROUTE, unix.NLM_F_REQUEST)
	b = append(b, family, byte(p.Destination.BitLen()), byte(p.Source.BitLen()), p.TrafficClass&^3, 0, 0, 0, 0)
	b = appendAddress(native.AppendUint32(b, flags), unix.RTA_DST, p.Destination)
	if q.Arrival != 0 || p.Source.Is6() { // an IPv6 route may name a source
		b = appendAddress(b, unix.RTA_SRC, p.Source)
	}
	if q.Arrival != 0 {
		b = nlattr.AppendUint32(b, unix.RTA_IIF, q.Arrival)
	} else if q.VRF != 0 {
		b = nlattr.AppendUint32(b, unix.RTA_OIF, q.VRF)
	}
	if p.Protocol == unix.IPPROTO_UDP || p.Protocol == unix.IPPROTO_TCP || p.Protocol == icmp {
		b = nlattr.Append(b, unix.RTA_IP_PROTO, p.Protocol)
	}
	if q.hasPorts() {
		b = nlattr.Append(nlattr.Append(b, unix.RTA_SPORT, p.Payload[:2]...), unix.RTA_DPORT, p.Payload[2:4]...)
	}
	if label := q.FlowLabel; label != 0 {
		const attrFlowLabel = 31
		b = nlattr.Append(b, attrFlowLabel, 0, byte(label>>16), byte(label>>8), byte(label))
	}
	return nlattr.End(nlattr.AppendUint32(b, unix.RTA_MARK, q.Mark))
}

func (r *Routes) ask() (kind uint16, body []byte, err error) {
	return nlattr.Ask(r.fd, r.request, r.reply)
}

func (r *Routes) get(route *Route) error {
	_, body, err := r.ask()
	if err != nil {
		return err
	}
	object, err := route.parse(body)
	if object != 0 {
		return r.addObject(route, object)
	}
	return err
}
