package serve_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/mmsg"
	"github.com/whichhop/whichhop/trace"
)

const lifted = everyone + everything + "[limits]\nerrors_per_second = 100000000\nper_source_per_second = 100000000\n" + withMetrics

// burst is the packets of one system call, each to a port and an address of its own.
const burst = 64

// generator sends UDP from a, and reads the errors, in bursts.
type generator struct {
	out, in  int
	probes   [burst]mmsg.Header
	replies  [burst]mmsg.Header
	received [burst][1280]byte
}

func newGenerator(t testing.TB, l *labtest.Lab, target string, ttl int) *generator {
	t.Helper()
	g, to := &generator{}, netip.MustParseAddr(target)
	domain, level, option, offset := unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_UNICAST_HOPS, 8
	if to.Is4() {
		domain, level, option, offset = unix.AF_INET, unix.SOL_IP, unix.IP_TTL, 4
	}
	l.Do("a", func() error {
		var err1, err2 error
		g.out, err1 = unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		g.in, err2 = unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, int(icmpext.FamilyOf(to).ICMP()))
		return errors.Join(err1, err2, unix.SetsockoptInt(g.out, level, option, ttl), unix.SetsockoptInt(g.in, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20))
	})
	t.Cleanup(func() { _, _ = unix.Close(g.out), unix.Close(g.in) })
	payload := make([]byte, 32)
	for i := range burst {
		address := make([]byte, unix.SizeofSockaddrInet6)
		address[0], address[2], address[3] = byte(domain), 0x80, byte(i)
		copy(address[offset:], to.AsSlice())
		to = to.Next()
		g.probes[i].Msghdr = unix.Msghdr{Name: &address[0], Namelen: uint32(len(address)), Iov: &unix.Iovec{Base: &payload[0], Len: 32}, Iovlen: 1}
		g.replies[i].Msghdr = unix.Msghdr{Iov: &unix.Iovec{Base: &g.received[i][0], Len: 1280}, Iovlen: 1}
	}
	return g
}

func (g *generator) send(t testing.TB) {
	if n, err := mmsg.Send(g.out, g.probes[:]); n != burst {
		t.Fatalf("sent %d probes: %v", n, err)
	}
}

// exchange keeps up to 16 bursts unanswered until all have been answered, and
// returns how many replies were extended.
func (g *generator) exchange(t testing.TB, bursts int) (extended int) {
	const shortestExtended, patience = 8 + 128 + 8, 20_000
	for sent, answered := 0, 0; answered < bursts*burst; {
		if sent < bursts*burst && sent-answered < 16*burst {
			g.send(t)
			sent += burst
		} else if n, err := unix.Poll([]unix.PollFd{{Fd: int32(g.in), Events: unix.POLLIN}}, patience); n == 0 && err == nil {
			t.Fatalf("%d of %d probes were answered", answered, sent)
		}
		n, _ := mmsg.Receive(g.in, g.replies[:], 0)
		for i, reply := range g.replies[:n] {
			if g.received[i][0] < 128 { // not neighbour discovery
				answered++
			}
			if reply.Len >= shortestExtended {
				extended++
			}
		}
	}
	return extended
}

// allocationsPerReply includes the heartbeat's and those of one scrape.
func allocationsPerReply(t testing.TB, l *labtest.Lab, g *generator, bursts int) float64 {
	const mallocs = "go_memstats_mallocs_total"
	before := scrape(t, l, "9837")[mallocs]
	extended := g.exchange(t, bursts)
	return (scrape(t, l, "9837")[mallocs] - before) / float64(extended)
}

func TestRepliesAllocateNothing(t *testing.T) {
	l := diamond(t)
	l.Serve("b", lifted)
	for _, target := range targets {
		first(t, l, target)
		if n := allocationsPerReply(t, l, newGenerator(t, l, target, 1), 500); n <= 0 || n > 0.2 {
			t.Errorf("toward %s: %.2f allocations a reply", target, n)
		}
	}
}

// fill gives b interfaces, and host routes in 11.0.0.0/8: by c if even, by d if odd.
func fill(t testing.TB, l *labtest.Lab, interfaces, routes int) {
	t.Helper()
	var batch strings.Builder
	for i := range interfaces / 2 {
		fmt.Fprintf(&batch, "link add x%d up type veth peer name y%[1]d\naddr add 172.16.%d.%d/32 dev x%[1]d\n", i, i>>8, i&255)
	}
	for i := range routes {
		fmt.Fprintf(&batch, "route add %s via 10.%d.0.2\n", filled(i), 3+i%2)
	}
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(batch.String())
	if err := l.Node("b").Run(cmd); err != nil {
		t.Fatal(err)
	}
	l.Sh("a", "ip route add 11.0.0.0/8 via 10.1.0.2")
}

func filled(i int) string { return net.IPv4(11, byte(i>>16), byte(i>>8), byte(i)).String() }

// checkUnderChurn moves the first 1,000 routes to and fro without pause. It
// probes them, others that stay, and one that it has just moved.
func checkUnderChurn(t testing.TB, l *labtest.Lab, routes int) {
	t.Helper()
	const moving = 1000
	churn := exec.Command("ip", "-batch", "-")
	commands, err := churn.StdinPipe()
	if err != nil || l.Node("b").Start(churn) != nil {
		t.Fatal("cannot start ip: ", err)
	}
	defer func() { _, _ = churn.Process.Kill(), churn.Wait() }()
	go func() {
		for i, err := 0, error(nil); err == nil; i++ {
			_, err = fmt.Fprintf(commands, "route replace %s via 10.%d.0.2\n", filled(i%moving), 3+i/moving%2)
		}
	}()
	ways := []string{"swp2 10.3.0.2", "swp3 10.4.0.2"}
	wayTo := func(i int) string {
		var result trace.Result
		l.Do("a", func() (err error) {
			result, err = trace.Run(t.Context(), netip.MustParseAddr(filled(i)), trace.Options{MaxTTL: 1, Queries: 1, Wait: 20 * time.Second})
			return err
		})
		for _, r := range result.Hops[0].Responders {
			return fmt.Sprint(r.Extensions.Outgoing.Name, r.Extensions.NextHop.Address)
		}
		return "silence"
	}
	for n := range 300 {
		// A route that moves between the probe and the look-up leaves the next hop unknown.
		if way := strings.Replace(wayTo(n), "invalid IP", "", 1); !strings.HasPrefix(ways[0], way) && !strings.HasPrefix(ways[1], way) {
			t.Errorf("%s: %s", filled(n), way)
		}
		still := moving + 1 + n*7919%(routes-moving-1)
		if way := wayTo(still); way != ways[still%2] {
			t.Errorf("%s: %s", filled(still), way)
		}
	}
	for n := range 10 {
		l.Sh("b", fmt.Sprintf("ip route replace %s via 10.%d.0.2", filled(moving), 3+n%2))
		if way := wayTo(moving); way != ways[n%2] {
			t.Errorf("after a move to %s: %s", ways[n%2], way)
		}
	}
}

func TestRoutesThatChurn(t *testing.T) {
	l := diamond(t)
	fill(t, l, 20, 5000)
	checkUnderChurn(t, l, 5000)
}
