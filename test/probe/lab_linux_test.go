package probe_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const (
	anyone   = `["0.0.0.0/0", "::/0"]` + "\n"
	enabled  = "[probe]\nenabled = true\n"
	allTypes = "by_name = " + anyone + "by_index = " + anyone + "by_address = " + anyone
	allowAll = enabled + allTypes + "neighbor_from = " + anyone
	kernelOn = "echo 1 > /proc/sys/net/ipv4/icmp_echo_enable_probe"

	// The bits of a reply's last header byte.
	active, has4, has6 = 4, 2, 1
)

var (
	be        = binary.BigEndian
	ip        = netip.MustParseAddr
	routerMAC = []byte{2, 0, 0, 0, 0, 9}
	// Host a has two addresses of each family, so that a policy can tell them apart.
	paths  = []path{{ip("10.1.0.1"), ip("10.1.0.2")}, {ip("fd00:1::1"), ip("fd00:1::2")}}
	others = []path{{ip("10.1.0.7"), ip("10.1.0.2")}, {ip("fd00:1::7"), ip("fd00:1::2")}}
)

type path struct{ from, to netip.Addr }

// bench is the probe network, with a packet socket on host a.
type bench struct {
	*labtest.Lab
	t  *testing.T
	fd int
	id uint16
	// wrapper is the command that the client runs under.
	wrapper []string
}

// start runs setup on router r, and then its daemon if there is a config.
func start(t *testing.T, setup, config string) *bench {
	t.Helper()
	t.Parallel()
	network := labtest.Load(t, "probe")
	network.Serve = ""
	b := &bench{Lab: labtest.Start(t, network), t: t}
	b.Sh("a", `ip link set eth0 address 02:00:00:00:00:01; ip addr add 10.1.0.7/24 dev eth0
		ip addr add fd00:1::7/64 dev eth0 nodad preferred_lft 0`)
	b.Sh("r", `ip link set swp9 address 02:00:00:00:00:09
		for a in 10.1.0.1 10.1.0.7 fd00:1::1 fd00:1::7 fe80::1; do ip neigh replace $a lladdr 02:00:00:00:00:01 dev swp9; done
		`+setup)
	if config != "" {
		b.Serve("r", config)
	}
	b.Do("a", func() (err error) {
		b.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, int(network16(unix.ETH_P_ALL)))
		return errors.Join(err, unix.SetsockoptInt(b.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20))
	})
	t.Cleanup(func() { _ = unix.Close(b.fd) })
	return b
}

func network16(n uint16) uint16 { return binary.NativeEndian.Uint16(be.AppendUint16(nil, n)) }

// The packets here are built and read without the product's code.

func checksum(parts ...[]byte) uint16 {
	var sum uint32
	for i, b := range slices.Concat(parts...) {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	for sum > 0xFFFF {
		sum = sum>>16 + sum&0xFFFF
	}
	return ^uint16(sum)
}

func extension(ctype byte, payload ...byte) []byte {
	b := append([]byte{0x20, 0, 0, 0, 0, byte(4 + len(payload)), 3, ctype}, payload...)
	be.PutUint16(b[2:], checksum(b))
	return b
}

func padded(b []byte) []byte    { return append(b, make([]byte, -len(b)&3)...) }
func byName(name string) []byte { return extension(1, padded([]byte(name))...) }
func byIndex(n uint32) []byte   { return extension(2, be.AppendUint32(nil, n)...) }

func byAddress(afi uint16, address ...byte) []byte {
	return extension(3, padded(append(append(be.AppendUint16(nil, afi), byte(len(address)), 0), address...))...)
}

func byIP(text string) []byte {
	if a := ip(text); a.Is4() {
		return byAddress(1, a.AsSlice()...)
	}
	return byAddress(2, ip(text).AsSlice()...)
}

// local and neighbor give an ICMP message that lacks its type, checksum and identifier.
func local(body []byte) []byte    { return append([]byte{0, 0, 0, 0, 0, 0, 77, 1}, body...) }
func neighbor(body []byte) []byte { return append([]byte{0, 0, 0, 0, 0, 0, 77, 0}, body...) }

func (p path) icmpChecksum(message []byte) uint16 {
	if p.from.Is4() {
		return checksum(message)
	}
	return checksum(p.from.AsSlice(), p.to.AsSlice(), be.AppendUint16([]byte{0, 58}, uint16(len(message))), message)
}

// packet completes a message, and puts it in an IP packet marked EF.
func (p path) packet(id uint16, message []byte) []byte {
	m := slices.Clone(message)
	header := be.AppendUint16([]byte{0x6B, 0x80, 0, 0}, uint16(len(m)))
	header, m[0] = slices.Concat(header, []byte{58, 9}, p.from.AsSlice(), p.to.AsSlice()), 160
	if p.from.Is4() {
		header = be.AppendUint16([]byte{0x45, 0xB8}, uint16(20+len(m)))
		header, m[0] = slices.Concat(header, []byte{0, 1, 0, 0, 9, 1, 0, 0}, p.from.AsSlice(), p.to.AsSlice()), 42
		be.PutUint16(header[10:], checksum(header))
	}
	be.PutUint32(m[2:], uint32(id))
	be.PutUint16(m[2:], p.icmpChecksum(m))
	return append(header, m...)
}

func (b *bench) write(packet []byte) {
	b.t.Helper()
	to := &unix.SockaddrLinklayer{Protocol: network16(unix.ETH_P_IPV6), Ifindex: 2, Halen: 6}
	if packet[0]>>4 == 4 {
		to.Protocol = network16(unix.ETH_P_IP)
	}
	copy(to.Addr[:], routerMAC)
	if err := unix.Sendto(b.fd, packet, 0, to); err != nil {
		b.t.Fatal(err)
	}
}

// send gives each request an identifier of its own.
func (b *bench) send(p path, message []byte) {
	b.t.Helper()
	b.id++
	b.write(p.packet(b.id, message))
}

type reply struct{ header, icmp []byte }

// next returns the next Extended Echo Reply to reach host a.
func (b *bench) next(wait time.Duration) (r reply, ok bool) {
	for end := time.Now().Add(wait); ; {
		buffer := make([]byte, 2048)
		n, _, err := unix.Recvfrom(b.fd, buffer, unix.MSG_DONTWAIT)
		switch {
		case err != nil && time.Now().After(end):
			return r, false
		case err != nil:
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(b.fd), Events: unix.POLLIN}}, 50)
		case buffer[0] == 0x45 && buffer[9] == 1 && buffer[20] == 43:
			return reply{buffer[:20], buffer[20:n]}, true
		case buffer[0]>>4 == 6 && buffer[6] == 58 && buffer[40] == 161:
			return reply{buffer[:40], buffer[40:n]}, true
		}
	}
}

// rest returns the replies that come until the link has been quiet for a while.
func (b *bench) rest() (all []reply) {
	for r, ok := b.next(time.Second / 2); ok; r, ok = b.next(time.Second / 2) {
		all = append(all, r)
	}
	return all
}

func (b *bench) expectSilence(when string) {
	b.t.Helper()
	for _, r := range b.rest() {
		b.t.Errorf("%s: a reply: %x %x", when, r.header, r.icmp)
	}
}

// expect sends a request, and checks every byte that section 4 prescribes of
// the next reply. So it also fails if an earlier request got a reply too many.
func (b *bench) expect(what string, p path, message []byte, code, status byte) {
	b.t.Helper()
	b.send(p, message)
	r, ok := b.next(10 * time.Second)
	if !ok {
		b.t.Fatalf("%s, from %s: no reply", what, p.from)
	}
	h, typ := r.header, byte(161)
	good := bytes.HasSuffix(h, slices.Concat(p.to.AsSlice(), p.from.AsSlice()))
	if p.from.Is4() {
		typ, good = 43, good && h[1] == 0 && be.Uint16(h[6:]) == 0x4000 && h[8] == 255
	} else {
		good = good && be.Uint16(h)&0x0FF0 == 0 && h[7] == 255
	}
	if !good {
		b.t.Errorf("%s, from %s: IP header %x", what, p.from, h)
	}
	want := slices.Concat(be.AppendUint16([]byte{typ, code, 0, 0}, b.id), []byte{message[6], status}, message[8:])
	be.PutUint16(want[2:], p.icmpChecksum(want))
	if !bytes.Equal(r.icmp, want) {
		b.t.Errorf("%s, from %s:\n got %x\nwant %x", what, p.from, r.icmp, want)
	}
}

type question struct {
	what         string
	message      []byte
	code, status byte
}

func (b *bench) expectAll(questions []question) {
	b.t.Helper()
	for _, p := range paths {
		for _, q := range questions {
			b.expect(q.what, p, q.message, q.code, q.status)
		}
	}
}
