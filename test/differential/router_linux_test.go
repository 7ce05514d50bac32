package differential_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// addressing follows the links that a set-up has made. The sources lie beyond
// $IN, the targets beyond $OUT1 and $OUT2, and $UP is a second uplink. Every
// neighbour is static, since nothing answers at the far ends.
const addressing = `
ip -batch - <<END
link set $IN address 02:00:00:00:01:02 up
link set $OUT1 address 02:00:00:00:03:01 mtu 1400 up
link set $OUT2 address 02:00:00:00:04:01 up
link set $UP address 02:00:00:00:05:01 up
addr add <10.1.0.2/24|fd00:1::2/64> dev $IN
addr add <10.3.0.1/24|fd00:3::1/64> dev $OUT1
addr add <10.4.0.1/24|fd00:4::1/64> dev $OUT2
addr add <10.5.0.1/24|fd00:5::1/64> dev $UP
neigh add <10.1.0.1|fd00:1::1> lladdr 02:00:00:00:01:01 dev $IN
neigh add <10.3.0.2|fd00:3::2> lladdr 02:00:00:00:03:02 dev $OUT1
neigh add <10.3.0.9|fd00:3::9> lladdr 02:00:00:00:03:09 dev $OUT1
neigh add <10.4.0.2|fd00:4::2> lladdr 02:00:00:00:04:02 dev $OUT2
neigh add <10.5.0.2|fd00:5::2> lladdr 02:00:00:00:05:02 dev $UP
route add <10.44.0.0/16|fd00:44::/48> $VRF via <10.1.0.1|fd00:1::1>
route add <10.2.0.0/24|fd00:2::/64> $VRF nexthop via <10.3.0.2|fd00:3::2> nexthop via <10.4.0.2|fd00:4::2>
route add <10.6.0.0/24|fd00:6::/64> $VRF via <10.3.0.2|fd00:3::2>
route add <10.77.0.0/24|fd00:77::/64> $VRF via <10.5.0.2|fd00:5::2>
route add prohibit <10.8.0.0/16|fd00:8::/64> $VRF
END
`

const prelude = `IN=swp1 OUT1=swp2 OUT2=swp3 UP=swp4 VRF=
put() { echo "$2" >/proc/sys/net/$1; }
`

// settled waits for what the kernel does later: noticing a carrier, opening a bridge's port, and checking an address.
const settled = `while ip -o link show up | grep -q 'state DOWN\|state LOWER' || bridge link | grep -qv forwarding || ip addr show tentative | grep -q inet6; do
	sleep 0.01
done`

var alternatives = regexp.MustCompile(`<([^<>|\n]*)\|([^<>|\n]*)>`)

// forBothFamilies writes a line that has <A|B> twice: with each A, and with each B.
func forBothFamilies(script string) string {
	var b strings.Builder
	for line := range strings.Lines(script + "\n") {
		if line = strings.TrimLeft(line, "\t"); alternatives.MatchString(line) {
			line = alternatives.ReplaceAllString(line, "$1") + alternatives.ReplaceAllString(line, "$2")
		}
		b.WriteString(line)
	}
	return b.String()
}

// router is the node b, whose cables all end at a node that only sends.
type router struct {
	*labtest.Lab
	t                 *testing.T
	sender, tap, echo int
	cable             int
	names             map[int]string
	// seen holds, by tag, the frames that b's devices have seen of a packet or of an error about it.
	seen map[uint16][]crossing
}

type crossing struct {
	device   string
	outgoing bool
	// mac is the destination, if the device has such a thing.
	mac    net.HardwareAddr
	packet []byte
}

func newRouter(t *testing.T, setups []setUp) *router {
	t.Helper()
	network := &lab.Network{Nodes: []lab.NodeSpec{{Name: "b", Router: true}, {Name: "w"}}}
	for i := 1; i <= 6; i++ {
		network.Links = append(network.Links, lab.LinkSpec{A: fmt.Sprint("b swp", i), B: fmt.Sprint("w w", i), NoLinkLocal: true})
	}
	r := &router{Lab: labtest.Start(t, network), t: t, names: map[int]string{}, seen: map[uint16][]crossing{}}
	var links, scripts string
	for _, s := range setups {
		links, scripts = links+s.links+"\n", scripts+s.script+"\n"
		if s.nft != "" {
			scripts += "nft -f - <<END\n" + s.nft + "\nEND\n"
		}
	}
	r.Sh("b", forBothFamilies(prelude+links+addressing+scripts)+settled)
	r.Do("b", r.openTap)
	r.Do("w", r.openSender)
	t.Cleanup(func() { _, _, _ = unix.Close(r.sender), unix.Close(r.tap), unix.Close(r.echo) })
	return r
}

func (r *router) openTap() error {
	links, err := net.Interfaces()
	for _, l := range links {
		r.names[l.Index] = l.Name
	}
	var openErr error
	r.tap, openErr = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})))
	return errors.Join(err, openErr, unix.SetsockoptInt(r.tap, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20))
}

func (r *router) openSender() (err error) {
	cable, err := net.InterfaceByName("w1")
	if err != nil {
		return err
	}
	r.cable = cable.Index
	var err1, err2 error
	r.sender, err1 = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	r.echo, err2 = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	self := &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: 7}
	return errors.Join(err1, err2, unix.Bind(r.echo, self), unix.Connect(r.echo, self))
}

// send returns when the kernel has done all that it will with the packets. They
// wait in one processor's queue, and so are through when datagrams sent after them are.
func (r *router) send(packets []packet) {
	r.t.Helper()
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, since its affinity changes
		var allowed, one unix.CPUSet
		err := unix.SchedGetaffinity(0, &allowed)
		for cpu := 0; err == nil && one.Count() == 0; cpu++ {
			if allowed.IsSet(cpu) {
				one.Set(cpu)
			}
		}
		err = errors.Join(err, unix.SchedSetaffinity(0, &one))
		const stackedDevices = 6 // each may queue a packet again
		for _, p := range packets {
			frame := p.frame()
			err = errors.Join(err, unix.Sendto(r.sender, frame, 0, &unix.SockaddrLinklayer{Ifindex: r.cable, Protocol: binary.NativeEndian.Uint16(frame[12:])}))
		}
		for range stackedDevices {
			_, writeErr := unix.Write(r.echo, []byte{0})
			_, readErr := unix.Read(r.echo, []byte{0})
			err = errors.Join(err, writeErr, readErr)
		}
		done <- err
	}()
	if err := <-done; err != nil {
		r.t.Fatal(err)
	}
	r.collect()
}

func (r *router) collect() {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := unix.Recvfrom(r.tap, buffer, 0)
		if err != nil {
			return
		}
		link := from.(*unix.SockaddrLinklayer)
		c := crossing{device: r.names[link.Ifindex], outgoing: link.Pkttype == unix.PACKET_OUTGOING, packet: slices.Clone(buffer[:n])}
		if link.Hatype == unix.ARPHRD_ETHER {
			c.mac, c.packet = c.packet[:6], c.packet[14:]
		}
		// A VRF's device only stands in for another.
		if tag, ok := tagOf(c.packet); ok && !strings.HasPrefix(c.device, "vrf") && c.device != "lo" {
			r.seen[tag] = append(r.seen[tag], c)
		}
	}
}

// await collects frames until the condition holds, or it is plain that it never will.
func (r *router) await(holds func() bool) {
	for limit := time.Now().Add(30 * time.Second); !holds() && time.Now().Before(limit); r.collect() {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(r.tap), Events: unix.POLLIN}}, 100)
	}
}
