package routers_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestRoutesThatRefuse(t *testing.T) {
	l := onePath(t, "b")
	l.Sh("b", "for p in 10.8.0.0/16 fd00:8::/64; do ip route add prohibit $p; done; ip route add unreachable 10.7.0.0/16")
	for target, want := range map[string]icmpext.Reason{
		"10.8.0.1": icmpext.Prohibited, "fd00:8::1": icmpext.Prohibited, "10.7.0.1": icmpext.HostUnreachable,
		"10.9.0.1": icmpext.NetworkUnreachable, "fd00:9::1": icmpext.NetworkUnreachable,
	} {
		seen := errorsAt(l, func() { expect(t, answer(t, l, target, 1, trace.Options{}), want, "b swp1>") })
		if len(seen) != 1 {
			t.Fatalf("%s: %d errors", target, len(seen))
		}
		if p, _ := icmpext.ParsePacket(seen[0].Quote); p.TTL != 1 {
			t.Errorf("%s: the quote has TTL %d", target, p.TTL)
		}
	}
}

const rejecting = `table inet f {
	chain c { type filter hook forward priority 0; ct state new udp dport 33434 reject with icmpx admin-prohibited; }
}`

func TestRejectNamesTheWayOut(t *testing.T) {
	l := onePath(t, "b")
	nft(l, "b", rejecting)
	for _, target := range targets {
		expect(t, answer(t, l, target, 1, trace.Options{}), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
		expect(t, answer(t, l, target, 2, trace.Options{}), icmpext.Prohibited, "b swp1>swp2"+viaC)
		// Ordinary traffic is not watched, so its arrival is not known.
		expect(t, answer(t, l, target, 64, trace.Options{}), icmpext.Prohibited, "b >swp2"+viaC)
	}
	l.Sh("b", "ip route add default via 10.4.0.2 table 9; ip rule add from 10.1.0.1 table 9")
	expect(t, answer(t, l, targets[0], 2, trace.Options{}), icmpext.Prohibited, "b swp1>swp3 via 10.4.0.2")
	expect(t, answer(t, l, targets[0], 64, trace.Options{}), icmpext.Prohibited, "b >")
}

// The firewall and the MTU refuse swp2 alone, so an error that names swp3 is wrong.
func TestEqualCostErrorsAreRightOrAbsent(t *testing.T) {
	l := start(t, "diamond", "b")
	nft(l, "b", `table inet f { chain c { type filter hook forward priority 0; oifname swp2 udp dport 7 reject with icmpx admin-prohibited; }; }`)
	l.Sh("b", "ip link set swp2 mtu 1400")
	for _, c := range []struct {
		target string
		ttl    int
		o      trace.Options
		reason icmpext.Reason
		want   string
	}{
		{targets[0], 2, trace.Options{Port: 7}, icmpext.Prohibited, "b swp1>swp2" + viaC},
		{targets[1], 2, trace.Options{Port: 7}, icmpext.Prohibited, "b swp1>swp2" + viaC},
		{targets[0], 64, trace.Options{Port: 7}, icmpext.Prohibited, "b >"},
		{targets[0], 2, tooBig, icmpext.TooBig, "b swp1>"},
	} {
		refused := 0
		for port := range uint16(20) {
			c.o.SourcePort = 20000 + port
			if r := answer(t, l, c.target, c.ttl, c.o); r.Reason() == c.reason {
				refused++
				expect(t, r, c.reason, c.want)
			}
		}
		if refused == 0 {
			t.Errorf("no flow of %+v went by swp2", c)
		}
	}
}

var tooBig = trace.Options{PacketLen: 1450, DontFragment: true}

func TestFragmentationNeeded(t *testing.T) {
	l := onePath(t, "b")
	l.Sh("b", "ip link set swp2 mtu 1400")
	for _, target := range targets { // the TTL is checked first
		expect(t, answer(t, l, target, 1, tooBig), icmpext.TimeExceeded, "b swp1>swp2"+viaC)
	}
	var r trace.Responder
	frames := l.Capture("a", "eth0", func() { r = answer(t, l, targets[0], 2, tooBig) })
	expect(t, r, icmpext.TooBig, "b swp1>swp2"+viaC)
	if r.ICMP.MTU != 1400 || r.Extensions.Outgoing.MTU != 1400 {
		t.Errorf("%+v, %+v", r.ICMP, r.Extensions.Outgoing)
	}
	expect(t, answer(t, l, targets[1], 2, tooBig), icmpext.TooBig, plain) // it has no room for objects
	judge(t, l, frames, "3 4 1 1400", "icmp.type", "icmp.code", "icmp.checksum.status", "icmp.mtu")
}

func TestHostUnreachable(t *testing.T) {
	l := onePath(t, "e")
	l.Sh("e", "for f in 4 6; do echo 50 >/proc/sys/net/ipv$f/neigh/swp3/retrans_time_ms; done")
	for _, target := range []string{"10.2.0.9", "fd00:2::9"} {
		expect(t, answer(t, l, target, 4, trace.Options{}), icmpext.HostUnreachable, "e swp1>swp3 via 10.2.0.9|fd00:2::9")
		expect(t, answer(t, l, target, 64, trace.Options{}), icmpext.HostUnreachable, "e >swp3 via 10.2.0.9|fd00:2::9")
	}
}

func TestTheTargetNamesTheArrival(t *testing.T) {
	l := start(t, "diamond", "e")
	for _, target := range []string{"10.2.0.1", "fd00:2::1"} {
		arrivals := map[string]bool{}
		for port := range uint16(20) {
			o := trace.Options{SourcePort: 20000 + port}
			want := "e swp2>"
			if before := answer(t, l, target, 2, o).Address.String(); before == "10.3.0.2" || before == "fd00:3::2" {
				want = "e swp1>"
			}
			arrivals[want] = true
			expect(t, answer(t, l, target, 3, o), icmpext.PortUnreachable, want)
			expect(t, answer(t, l, target, 64, o), icmpext.PortUnreachable, want)
		}
		if len(arrivals) != 2 {
			t.Errorf("%s: only %v", target, arrivals)
		}
	}
}

// sendIPv4 sends a UDP packet from a with the options and fragment field given,
// and returns the error that it causes.
func sendIPv4(t *testing.T, l *labtest.Lab, ttl byte, fragment uint16, options ...byte) (m icmpext.Message) {
	t.Helper()
	packet := []byte{0x45 + byte(len(options)/4), 0, 0, 0, 0, 1, byte(fragment >> 8), byte(fragment), ttl, 17, 0, 0, 10, 1, 0, 1, 10, 2, 0, 2}
	packet = append(append(packet, options...), 0, 7, 0, 7, 0, 16, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8)
	l.Do("a", func() error {
		in, err := net.ListenPacket("ip4:icmp", "")
		if err != nil {
			return err
		}
		defer in.Close()
		out, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_RAW)
		if err != nil {
			return err
		}
		defer unix.Close(out)
		err = errors.Join(in.SetDeadline(time.Now().Add(20*time.Second)), unix.Sendto(out, packet, 0, &unix.SockaddrInet4{Addr: [4]byte{10, 2, 0, 2}}))
		b := make([]byte, 1500)
		n, _, readErr := in.ReadFrom(b)
		return errors.Join(err, readErr, m.Parse(icmpext.IPv4, b[:n], icmpext.Options{}))
	})
	return m
}

func TestParameterProblemFragmentsAndOptions(t *testing.T) {
	l := onePath(t)
	badTimestamp := []byte{68, 4, 1, 0}
	kernel := sendIPv4(t, l, 5, 0, badTimestamp...)
	l.Serve("b", open)
	ours := sendIPv4(t, l, 5, 0, badTimestamp...)
	if ours.Reason() != icmpext.ParameterProblem || ours.Code != kernel.Code || ours.Pointer != kernel.Pointer || !bytes.HasPrefix(ours.Quote, kernel.Quote) {
		t.Errorf("the kernel sent %+v, and the daemon %+v", kernel, ours)
	}
	const moreFragments = 0x2000
	for _, m := range []icmpext.Message{ours, sendIPv4(t, l, 1, moreFragments), sendIPv4(t, l, 1, 0, 1, 1, 1, 1)} {
		if got := brief(m.Extensions.Router); got != "b swp1>swp2 via 10.3.0.2" {
			t.Errorf("%s: %q", m.Reason(), got)
		}
	}
}

func TestErrorsFollowThePolicy(t *testing.T) {
	l := onePath(t)
	nft(l, "b", rejecting)
	for _, c := range []struct{ config, noted, unnoted string }{
		{"[[rule]]\nfrom = ['10.9.0.0/16']\n" + roles, plain, plain},
		{"[[rule]]\nfrom = ['10.1.0.1', 'fd00:1::1']\n" + open, plain, plain},
		{everyone + "interfaces = ['swp2']\n" + roles, plain, plain},
		{everyone + "interfaces = ['swp1']\nreveal = ['node']", "b >", plain},
		{everyone + "interfaces = ['swp1']\n" + open, plain, plain},
		{everyone + "interfaces = ['swp2']\nreveal = ['node']\n" + open, "b swp1>swp2" + viaC, "b >"},
		{everyone + "reveal = ['outgoing']\n" + everyone, " >swp2", " >swp2"},
	} {
		l.Serve("b", c.config)
		for _, target := range targets {
			expect(t, answer(t, l, target, 2, trace.Options{}), icmpext.Prohibited, c.noted)
			expect(t, answer(t, l, target, 64, trace.Options{}), icmpext.Prohibited, c.unnoted)
		}
	}
}

// transfer sends 100 kB by TCP from a to f, with no path MTU known.
func transfer(t *testing.T, l *labtest.Lab, target string) {
	t.Helper()
	const size = 100_000
	l.Sh("a", "ip route flush cache; ip -6 route flush cache")
	var listener net.Listener
	var conn net.Conn
	l.Do("f", func() (err error) { listener, err = net.Listen("tcp", net.JoinHostPort(target, "0")); return err })
	defer listener.Close()
	l.Do("a", func() (err error) {
		conn, err = net.DialTimeout("tcp", listener.Addr().String(), 20*time.Second)
		return err
	})
	defer conn.Close()
	go func() { _, _ = conn.Write(make([]byte, size)) }()
	peer, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer peer.Close()
	if _, err = io.CopyN(io.Discard, deadlined(peer), size); err != nil {
		t.Fatalf("to %s: %v", target, err)
	}
	if route := l.Sh("a", "ip route get "+target); !strings.Contains(route, "mtu 1300") {
		t.Errorf("no path MTU in %s", route)
	}
}

func deadlined(c net.Conn) net.Conn {
	_ = c.SetDeadline(time.Now().Add(30 * time.Second))
	return c
}

func TestPathMTUDiscoveryNeverNeedsTheDaemon(t *testing.T) {
	l := onePath(t, "b")
	l.Sh("b", "ip link set swp2 mtu 1300")
	for _, signal := range []syscall.Signal{syscall.SIGCONT, syscall.SIGSTOP, syscall.SIGKILL} {
		if err := l.Node("b").Daemon().Signal(signal); err != nil {
			t.Fatal(err)
		}
		for _, target := range targets {
			transfer(t, l, target)
		}
	}
}

func destinationOf(m icmpext.Message) netip.AddrPort {
	p, _ := icmpext.ParsePacket(m.Quote)
	return netip.AddrPortFrom(p.Destination, binary.BigEndian.Uint16(p.Payload[2:]))
}
