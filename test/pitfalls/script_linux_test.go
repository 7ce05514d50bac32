// Package pitfalls_test holds a test for each fault that other tracers have had.
package pitfalls_test

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
	"github.com/whichhop/whichhop/trace"
)

func TestMain(m *testing.M) { labtest.Main(m) }

var be = binary.BigEndian

const (
	target4, target6 = "10.2.0.2", "fd00:2::2"
	// targetTTL is the length of a scripted path.
	targetTTL = 3
	tcp, udp  = 6, 17
)

// packet is an IP packet without options.
type packet []byte

func (p packet) is4() bool { return p[0]>>4 == 4 }

func (p packet) pick(v4, v6 int) int {
	if p.is4() {
		return v4
	}
	return v6
}

func (p packet) size() int           { return p.pick(4, 16) }
func (p packet) headerLen() int      { return p.pick(20, 40) }
func (p packet) ttl() int            { return int(p[p.pick(8, 7)]) }
func (p packet) protocol() *byte     { return &p[p.pick(9, 6)] }
func (p packet) source() []byte      { return p[p.pick(12, 8):][:p.size()] }
func (p packet) destination() []byte { return p[p.pick(16, 24):][:p.size()] }
func (p packet) transport() []byte   { return p[p.headerLen():] }
func (p packet) clone() packet       { return slices.Clone(p) }

func address(b []byte) netip.Addr { a, _ := netip.AddrFromSlice(b); return a }

// router is the address of the scripted router at which p expires.
func (p packet) router() []byte {
	if p.is4() {
		return []byte{10, 9, 0, byte(p.ttl())}
	}
	return netip.MustParseAddr(fmt.Sprint("fd00:9::", p.ttl())).AsSlice()
}

// stranger is an address that is on no path.
func (p packet) stranger() []byte {
	a := p.router()
	a[len(a)-1] = 0x66
	return a
}

// back wraps a message to p's sender, and fills in the checksum at an offset.
func (p packet) back(from []byte, protocol byte, message []byte, checksumAt int) packet {
	clear(message[checksumAt:][:2])
	sum := icmpext.PseudoChecksum(address(from), address(p.source()), protocol, message)
	if protocol == 1 {
		sum = icmpext.Checksum(message)
	}
	be.PutUint16(message[checksumAt:], sum)
	if !p.is4() {
		return slices.Concat(be.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(len(message))), []byte{protocol, 64}, from, p.source(), message)
	}
	header := slices.Concat(be.AppendUint16([]byte{0x45, 0}, uint16(20+len(message))), []byte{0, 0, 0, 0, 64, protocol, 0, 0}, from, p.source())
	be.PutUint16(header[10:], icmpext.Checksum(header))
	return append(header, message...)
}

// icmp is a message whose header is the 8 bytes given, or fewer and then zeros.
func (p packet) icmp(from, header, body []byte) packet {
	return p.back(from, byte(p.pick(1, 58)), slices.Concat(header, make([]byte, 8-len(header)), body), 2)
}

func (p packet) expired(from []byte, code byte, quote []byte) packet {
	return p.icmp(from, []byte{byte(p.pick(11, 3)), code}, quote)
}

// extended is Time Exceeded with objects at byte 128, and any length field.
func (p packet) extended(length byte, objects ...[]byte) packet {
	header, quote := []byte{byte(p.pick(11, 3)), 0, 0, 0, 0, 0}, make([]byte, 128)
	header[p.pick(5, 4)] = length
	copy(quote, p)
	structure := append([]byte{0x20, 0, 0, 0}, slices.Concat(objects...)...)
	be.PutUint16(structure[2:], icmpext.Checksum(structure))
	return p.icmp(p.router(), header, append(quote, structure...))
}

// words is the right length field for a quote of 128 bytes.
func (p packet) words() byte { return byte(p.pick(32, 16)) }

func object(class, ctype byte, payload ...byte) []byte {
	return append(be.AppendUint16(nil, uint16(4+len(payload))), append([]byte{class, ctype}, payload...)...)
}

// nameField is a name with its length byte and its padding.
func nameField(name string) []byte {
	field := make([]byte, (len(name)+4)/4*4)
	field[0] = byte(len(field))
	copy(field[1:], name)
	return field
}

// arrival is the target's answer.
func (p packet) arrival() packet {
	b := p.transport()
	switch *p.protocol() {
	case udp:
		return p.icmp(p.destination(), []byte{byte(p.pick(3, 1)), byte(p.pick(3, 4))}, p[:min(len(p), 500)])
	case tcp:
		reset := be.AppendUint32(slices.Concat(b[2:4], b[:2], make([]byte, 4)), be.Uint32(b[4:])+1)
		return p.back(p.destination(), tcp, append(reset, 5<<4, 0x14, 0, 0, 0, 0, 0, 0), 16)
	}
	return p.icmp(p.destination(), slices.Concat([]byte{byte(p.pick(0, 129))}, b[1:8]), b[8:])
}

// script returns what the network sends back for a probe.
type script func(probe packet) []packet

// routers is a script in which the routers follow f and the target is sound.
func routers(f script) script {
	return func(p packet) []packet {
		if p.ttl() >= targetTTL {
			return []packet{p.arrival()}
		}
		return f(p)
	}
}

// quoting is a script in which the routers quote what f makes of a copy of the probe.
func quoting(f func(packet) packet) script {
	return routers(func(p packet) []packet { return []packet{p.expired(p.router(), 0, f(p.clone()))} })
}

var sound = quoting(func(p packet) packet { return p })

// bench is a host, a, and the way to call whichhop there.
type bench struct {
	*labtest.Lab
	t *testing.T

	mu     sync.Mutex
	probes []packet
}

func builtIn(t *testing.T, name string) *bench {
	t.Helper()
	return &bench{Lab: labtest.Start(t, labtest.Load(t, name)), t: t}
}

// scripted is a host whose whole network is a script behind a TUN device.
func scripted(t *testing.T, s script) *bench {
	t.Helper()
	b := &bench{Lab: labtest.Start(t, &lab.Network{Nodes: []lab.NodeSpec{{Name: "a"}}}), t: t}
	var device *os.File
	b.Do("a", func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		request, nameErr := unix.NewIfreq("tun0")
		if err := errors.Join(err, nameErr); err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		device = os.NewFile(uintptr(fd), "tun0")
		return err
	})
	var running sync.WaitGroup
	t.Cleanup(func() { device.Close(); running.Wait() })
	b.Sh("a", "ip link set tun0 up; ip address add 10.1.0.1/8 dev tun0; ip address add fd00:1::1/16 dev tun0 nodad")
	// The kernel adds an IPv6 address's own route a little later, and until then drops what comes for it.
	b.Sh("a", "until ip -6 route show table local | grep -q '^local fd00:1::1 '; do sleep 0.01; done")
	running.Go(func() {
		for buffer := make([]byte, 1<<16); ; {
			n, err := device.Read(buffer)
			if err != nil {
				return
			}
			p := packet(buffer[:n]).clone()
			if address(p.destination()).IsMulticast() {
				continue
			}
			b.mu.Lock()
			b.probes = append(b.probes, p)
			b.mu.Unlock()
			for _, reply := range s(p) {
				_, _ = device.Write(reply) // a reply that is lost fails the test
			}
		}
	})
	return b
}

// sent returns the probes since the last call.
func (b *bench) sent() (probes []packet) {
	b.mu.Lock()
	defer b.mu.Unlock()
	probes, b.probes = b.probes, nil
	return probes
}

// way is one way to trace. Without CAP_NET_RAW, errors come through the kernel's
// error queue and not from a raw socket.
type way struct {
	protocol, target string
	privileged       bool
}

func (w way) String() string {
	return fmt.Sprintf("%s to %s, privileged %t", w.protocol, w.target, w.privileged)
}

func ways(keep func(way) bool) (all []way) {
	for _, target := range []string{target4, target6} {
		for _, protocol := range []string{"-p33434", "-I", "-T"} {
			all = append(all, way{protocol, target, true})
			if protocol != "-T" {
				all = append(all, way{protocol, target, false})
			}
		}
	}
	return slices.DeleteFunc(all, func(w way) bool { return !keep(w) })
}

var (
	everyWay       = ways(func(way) bool { return true })
	privilegedWays = ways(func(w way) bool { return w.privileged })
	udpWays        = ways(func(w way) bool { return w.protocol == "-p33434" })
	plainWay       = udpWays[0]
)

// run gives each reply the whole wait, so that a busy machine loses none.
func (b *bench) run(w way, flags ...string) labtest.Output {
	b.t.Helper()
	command := slices.Concat([]string{labtest.Program, "trace", "-n", "-w5,0,0", w.protocol}, flags, []string{w.target})
	if !w.privileged {
		testenv.NeedProgram(b.t, "setpriv")
		command = append(strings.Fields("setpriv --bounding-set -all --inh-caps -all"), command...)
	}
	return b.Run("a", command[0], command[1:]...)
}

func (b *bench) trace(w way, flags ...string) trace.Result {
	b.t.Helper()
	out := b.run(w, append(flags, "--format=json")...)
	if out.Stderr != "" {
		b.t.Errorf("%v: %s", w, out.Stderr)
	}
	return decode(b.t, out.Stdout)
}

func decode(t *testing.T, line string) (r trace.Result) {
	t.Helper()
	if err := json.Unmarshal([]byte(line), &r); err != nil {
		t.Fatalf("%v: %q", err, line)
	}
	return r
}

// path gives the last part of each responder's address, and how often it answered.
func path(r trace.Result) string {
	var hops []string
	for _, hop := range r.Hops {
		text := ""
		for _, responder := range hop.Responders {
			a := responder.Address.String()
			text += fmt.Sprintf("%sx%d", a[strings.LastIndexAny(a, ".:")+1:], len(responder.RTTMillis))
		}
		hops = append(hops, text)
	}
	return strings.Join(hops, " ")
}

// wantSound traces a scripted path, and wants every probe answered by its own hop.
func (b *bench) wantSound(w way, flags ...string) trace.Result {
	b.t.Helper()
	r := b.trace(w, flags...)
	if got := path(r); got != "1x3 2x3 2x3" || !r.Reached {
		b.t.Fatalf("%v: path %q, reached %t", w, got, r.Reached)
	}
	return r
}

func kinds(r trace.Result) (found string) {
	for _, f := range r.Findings {
		found += fmt.Sprintf("%s@%d ", f.Kind, f.TTL)
	}
	return strings.TrimSpace(found)
}
