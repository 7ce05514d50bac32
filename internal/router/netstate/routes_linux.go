package netstate

import (
	"bytes"
	"encoding/binary"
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
	// xfrm is the socket for IPsec, and hasIPsec its answer if askedXFRM is set.
	xfrm                int
	askedXFRM, hasIPsec bool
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
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("opening a socket for route look-ups: %w", err)
	}
	xfrm, _ := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_XFRM) // -1 without IPsec
	return &Routes{
		xfrm: xfrm, reflect4: openSetting("ipv4/fwmark_reflect"), reflect6: openSetting("ipv6/fwmark_reflect"),
		fd: fd, reply: make([]byte, 64<<10),
		hashPolicy: openSetting("ipv4/fib_multipath_hash_policy"), inboundSource: openSetting("ipv4/icmp_errors_use_inbound_ifaddr"),
	}, nil
}

// Close releases the descriptors.
func (r *Routes) Close() error {
	for _, fd := range []int{r.xfrm, r.hashPolicy.fd, r.inboundSource.fd, r.reflect4.fd, r.reflect6.fd} {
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

// HasIPsec reports whether some IPsec policy may send a packet off its route.
func (r *Routes) HasIPsec() bool {
	const getPolicyCounts, countsAttribute = 0x25, 1 // XFRM_MSG_GETSPDINFO, XFRMA_SPD_INFO
	if !r.askedXFRM && r.xfrm >= 0 {
		r.request = nlattr.End(append(nlattr.Begin(r.request, getPolicyCounts, unix.NLM_F_REQUEST), 0, 0, 0, 0))
		_, body, _ := r.ask(r.xfrm)
		kind, counts, _ := nlattr.Next(body[min(4, len(body)):])
		r.askedXFRM, r.hasIPsec = true, kind == countsAttribute && len(counts) >= 8 && native.Uint32(counts[4:]) != 0
	}
	return r.hasIPsec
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
		m.request, m.err = append(m.request[:0], r.request...), r.get(&m.route)
	}
	if m.err != nil {
		return nil, m.err
	}
	return &m.route, nil
}

// Forget makes the next look-ups ask the kernel afresh. Call it after reading
// packets: an answer is then newer than every packet that it serves.
func (r *Routes) Forget() {
	r.forwarded.request, r.own.request = r.forwarded.request[:0], r.own.request[:0]
	r.hashPolicy.value[0], r.inboundSource.value[0], r.reflect4.value[0], r.reflect6.value[0], r.askedXFRM = 0, 0, 0, 0, false
}

// Choose returns the path that a packet takes on an equal-cost route. It
// reports false unless a look-up hashes as forwarding does, which holds only
// for IPv4 under hash policy 0 and, for the fields that it can pass, 3.
func (r *Routes) Choose(q *Query) (Path, bool) {
	policy := r.hashPolicy.digit()
	if exact := policy == '0' || policy == '3' && q.hasPorts(); !exact || q.Arrival == 0 || !q.Packet.Source.Is4() {
		return Path{}, false
	}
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
	if q.hasPorts() || p.Protocol == icmp {
		b = nlattr.Append(b, unix.RTA_IP_PROTO, p.Protocol)
	}
	if q.hasPorts() {
		b = nlattr.Append(nlattr.Append(b, unix.RTA_SPORT, p.Payload[:2]...), unix.RTA_DPORT, p.Payload[2:4]...)
	}
	return nlattr.End(nlattr.AppendUint32(b, unix.RTA_MARK, q.Mark))
}

// ask sends the request. It needs no sequence numbers: the kernel has answered
// when the write returns.
func (r *Routes) ask(fd int) (kind uint16, body []byte, err error) {
	if _, err := unix.Write(fd, r.request); err != nil {
		return 0, nil, err
	}
	n, err := unix.Read(fd, r.reply)
	if err != nil {
		return 0, nil, err
	}
	kind, body, _ = nlattr.NextMessage(r.reply[:n])
	return kind, body, nil
}

func (r *Routes) get(route *Route) error {
	kind, body, err := r.ask(r.fd)
	if err != nil {
		return err
	}
	if kind == unix.NLMSG_ERROR && len(body) >= 4 {
		return lookupError(unix.Errno(-int32(native.Uint32(body))))
	}
	if kind != unix.RTM_NEWROUTE || len(body) < unix.SizeofRtMsg {
		return unix.EBADMSG
	}
	if body[7] != unix.RTN_UNICAST {
		return ErrDropped
	}
	*route = Route{Paths: route.Paths[:0]}
	route.addPath(Path{}, body[unix.SizeofRtMsg:])
	return nil
}

func lookupError(errno unix.Errno) error {
	switch errno {
	case unix.ENETUNREACH:
		return ErrNoRoute
	case unix.EHOSTUNREACH:
		return ErrUnreachable
	case unix.EACCES:
		return ErrProhibited
	case unix.EINVAL, unix.EXDEV: // a blackhole, a martian, or the reverse path filter
		return ErrDropped
	}
	return errno
}

// addPath reads the attributes of a route, or of one of its next hops.
func (r *Route) addPath(p Path, b []byte) {
	var encapsulation []byte
	var encapsulationType uint16
	for kind, v, rest := nlattr.Next(b); v != nil; kind, v, rest = nlattr.Next(rest) {
		switch {
		case kind == unix.RTA_OIF && len(v) == 4:
			p.Link = native.Uint32(v)
		case kind == unix.RTA_GATEWAY:
			p.Gateway, _ = netip.AddrFromSlice(v)
		case kind == unix.RTA_VIA && len(v) > 2:
			p.Gateway, _ = netip.AddrFromSlice(v[2:])
		case kind == unix.RTA_PREFSRC:
			r.Source, _ = netip.AddrFromSlice(v)
		case kind == unix.RTA_ENCAP:
			p.Encapsulated, encapsulation = true, v
		case kind == unix.RTA_ENCAP_TYPE && len(v) >= 2:
			encapsulationType = native.Uint16(v)
		case kind == unix.RTA_MULTIPATH:
			r.addPaths(v)
		}
	}
	switch encapsulationType {
	case unix.LWTUNNEL_ENCAP_SEG6:
		p.readSegments(encapsulation)
	case unix.LWTUNNEL_ENCAP_IP, unix.LWTUNNEL_ENCAP_IP6:
		p.Far = farEndOf(encapsulation)
	}
	if p.Link != 0 {
		r.Paths = append(r.Paths, p)
	}
}

// readSegments reads a mode and a routing header, whose list runs from last to first.
func (p *Path) readSegments(encapsulation []byte) {
	const lastEntry, list = 4 + 4, 4 + 8
	if _, v, _ := nlattr.Next(encapsulation); len(v) > list && len(v) >= list+16*(int(v[lastEntry])+1) {
		p.LastSegment = netip.AddrFrom16([16]byte(v[list:]))
		p.FirstSegment = netip.AddrFrom16([16]byte(v[list+16*int(v[lastEntry]):]))
	}
}

func (r *Route) addPaths(b []byte) {
	for len(b) >= unix.SizeofRtNexthop {
		n := int(native.Uint16(b))
		if n < unix.SizeofRtNexthop || n > len(b) {
			return
		}
		if b[2]&unix.RTNH_F_DEAD == 0 {
			r.addPath(Path{Link: native.Uint32(b[4:])}, b[unix.SizeofRtNexthop:n])
		}
		b = b[n:]
	}
}
