package socket

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	xipv4 "golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/testenv"
)

var anyLoopbackPort = netip.MustParseAddrPort("127.0.0.1:0")

// selectPortable also shows that the variable does what the second pass of the tests relies on.
func selectPortable(t *testing.T) *portableSocket {
	t.Helper()
	if os.Geteuid() != 0 {
		testenv.Skip(t, "needs root, for raw sockets")
	}
	t.Setenv("WHICHHOP_TEST_SOCKETS", "portable")
	s, err := Open(t.Context(), Config{Protocol: UDP, OnlyTarget: anyLoopbackPort.Addr()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s.(*portableSocket)
}

func bound(t *testing.T, s Socket) netip.AddrPort {
	t.Helper()
	local, err := s.Bind(anyLoopbackPort)
	if err != nil {
		t.Fatal(err)
	}
	return local
}

func openFiles(t *testing.T) int {
	t.Helper()
	files, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		t.Fatal(err)
	}
	return len(files)
}

func TestEachTTLHasASocketOnTheOnePort(t *testing.T) {
	s := selectPortable(t)
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(anyLoopbackPort))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	peer, to := xipv4.NewPacketConn(conn), conn.LocalAddr().(*net.UDPAddr).AddrPort()
	if err := errors.Join(peer.SetControlMessage(xipv4.FlagTTL, true), peer.SetDeadline(time.Now().Add(time.Minute))); err != nil {
		t.Fatal(err)
	}
	ports := []netip.AddrPort{bound(t, s), bound(t, s), bound(t, s)}
	before := openFiles(t)
	for _, local := range ports {
		for ttl := 1; ttl <= 255; ttl++ {
			packets := []Outgoing{{From: local, To: to, TTL: ttl, Data: []byte("probe")}}
			if s.Send(packets) != 1 || packets[0].Err != nil {
				t.Fatal(packets[0].Err)
			}
			_, seen, from, err := peer.ReadFrom(make([]byte, 16))
			if err != nil || seen.TTL != ttl || from.String() != local.String() {
				t.Fatalf("TTL %d from %s came as %v from %v: %v", ttl, local, seen, from, err)
			}
		}
		if ttl, _ := unix.GetsockoptInt(s.senders[local].fd, unix.IPPROTO_IP, unix.IP_TTL); ttl != 1 {
			t.Errorf("the first socket's TTL became %d", ttl)
		}
	}
	if more := openFiles(t) - before; more != maxOneTTL {
		t.Errorf("%d more sockets are open", more)
	}
	if _, err := s.Bind(ports[0]); !errors.Is(err, ErrPortInUse) {
		t.Errorf("a port that is shared among TTLs was given out again: %v", err)
	}

	// Any socket of the port may be given an answer, and closing it must not lose that.
	if _, err := conn.WriteToUDPAddrPort([]byte("answer"), ports[2]); err != nil {
		t.Fatal(err)
	}
	for ready := []*endpoint(nil); len(ready) == 0; {
		if ready, err = s.poller.wait(s.watched[1:], time.Second); err != nil { // the first is the ICMP socket
			t.Fatal(err)
		}
	}
	s.retireIdle(time.Now().Add(2 * oneTTLIdle))
	var answers []string
	_, err = s.Receive(time.Now(), func(in *Incoming) {
		if in.Kind == Answer && in.Local == ports[2] {
			answers = append(answers, string(in.Data))
		}
	})
	if more := openFiles(t) - before; err != nil || more != 0 || len(answers) != 1 {
		t.Errorf("once idle, %d more sockets are open, and the answers are %q: %v", more, answers, err)
	}
}

func TestSendsFailOnceRepliesCannotBeRead(t *testing.T) {
	s := selectPortable(t)
	local := bound(t, s)
	listener := s.listeners[netip.IPv4Unspecified()]
	listener.read = func(*endpoint, func(*Incoming)) error { return unix.ENOTCONN }
	s.drain(listener, nil)
	packets := []Outgoing{{From: local, To: local, TTL: 1, Data: []byte("probe")}}
	if s.Send(packets) != 1 || packets[0].Err == nil || !strings.Contains(packets[0].Err.Error(), "replies cannot be read") {
		t.Errorf("%+v", packets[0])
	}
}

func TestASmallPathMTUIsNotTakenForTheLinks(t *testing.T) {
	s := selectPortable(t)
	err := s.tooBig(&Outgoing{To: anyLoopbackPort, Data: make([]byte, 1472), Err: unix.EMSGSIZE})
	if _, ofTheLink := errors.AsType[*TooBigError](err); ofTheLink || !strings.Contains(err.Error(), "cached path MTU that is too small for a probe of 1500 bytes") {
		t.Error(err)
	}
}
