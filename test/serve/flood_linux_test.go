package serve_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

var diamondTarget = netip.MustParseAddr(targets[0])

// flood sends count expiring probes from a, each as vary leaves it.
func flood(l *labtest.Lab, count int, vary func(i uint32, packet []byte)) {
	l.Do("a", func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		packet := []byte{0x45, 0, 0, 0, 0, 0, 0, 0, 1, 17, 0, 0, 10, 1, 0, 1, 10, 2, 0, 2, 0, 7, 0, 7, 0, 8, 0, 0}
		to := &unix.SockaddrInet4{Addr: diamondTarget.As4()}
		for i := 0; i < count && err == nil; i++ {
			vary(uint32(i), packet)
			err = unix.Sendto(fd, packet, 0, to)
		}
		return err
	})
}

func peakMegabytes(t testing.TB, d *lab.Daemon) float64 {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.Pid))
	found := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)
	if found == nil {
		t.Fatal(err)
	}
	kilobytes, _ := strconv.ParseFloat(string(found[1]), 64)
	return kilobytes / 1024
}

func TestFloodFromOneSource(t *testing.T) {
	l := diamond(t)
	l.Serve("b", everyone+everything+withMetrics)
	l.Sh("a", "ip addr add 10.1.0.9/24 dev eth0")
	for range 10 { // more flows in all than any table of the rules holds
		flood(l, 10_000, func(i uint32, packet []byte) { binary.BigEndian.PutUint16(packet[22:], uint16(i*7+uint32(packet[23]))) })
		if hop(t, l, targets[0], 1, trace.Options{Source: netip.MustParseAddr("10.1.0.9")}).Extensions.IsZero() {
			t.Fatal("another source got a plain reply")
		}
	}
	metrics := scrape(t, l, "9837")
	if over := metrics[`whichhop_unanswered_total{kind="error",reason="limited"}`]; over == 0 || metrics["whichhop_overruns_total"] != 0 {
		t.Errorf("%v replies were left to the kernel, with %v overruns", over, metrics["whichhop_overruns_total"])
	}
}

func TestFloodFromManySources(t *testing.T) {
	l := diamond(t)
	d := l.Node("b").Daemon()
	l.Sh("b", "ip route add 10.128.0.0/9 via 10.1.0.1")
	from := func(base uint32) func(uint32, []byte) {
		return func(i uint32, packet []byte) { binary.BigEndian.PutUint32(packet[12:], 10<<24|128<<16+base+i) }
	}
	flood(l, 20_000, from(0))
	before := peakMegabytes(t, d)
	flood(l, 200_000, from(20_000))
	if log, after := l.Settle("b"), peakMegabytes(t, d); after > before+4 || !strings.Contains(log, "expired_answered") {
		t.Errorf("from %.1f MB to %.1f MB: %s", before, after, log)
	}
}

func awaitHeartbeat(l *labtest.Lab) {
	l.Sh("b", "until nft list set inet whichhop heartbeat | grep -q elements; do sleep 0.05; done")
}

func TestNetlinkOverflows(t *testing.T) {
	l := diamond(t)
	d := l.Node("b").Daemon()
	l.Sh("b", "ip link add spare type veth peer name spare1")
	signal(t, d, syscall.SIGSTOP, "")
	flood(l, 50_000, func(uint32, []byte) {})
	// The notice of the last change is among those that are lost.
	l.Sh("b", `{ for i in $(seq 4000); do echo "link set spare mtu $((1300+i))"; done; echo 'link set swp1 mtu 1480'; } | ip -batch -`)
	overflowed := 0
	for line := range strings.Lines(l.Sh("b", "cat /proc/net/netlink")) {
		if drops := strings.Fields(line)[8]; drops != "0" && drops != "Drops" {
			overflowed++
		}
	}
	if overflowed < 2 { // a daemon that was stopped while it read the router has a second socket for links
		t.Fatalf("%d sockets overflowed, want those for packets and for links", overflowed)
	}
	signal(t, d, syscall.SIGCONT, "faster than they were answered")
	awaitHeartbeat(l)
	if got := first(t, l, targets[0]); got.Incoming.MTU != 1480 {
		t.Error(text(t, got))
	}
}

func TestPortThatComesAndGoes(t *testing.T) {
	l := diamond(t)
	l.Serve("b", everyone+"reveal = ['node', 'incoming-sub', 'outgoing-sub']\n")
	l.Sh("b", "ip link add lan up type bridge")
	for range 10 {
		l.Run("b", "sh", "-c", "ip link add port master lan up type veth peer name peer")
		expectExtended(t, l, true, "with the port")
		l.Run("b", "ip", "link", "del", "port")
		expectExtended(t, l, true, "without it")
	}
}
