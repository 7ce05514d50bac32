package multipath_test

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/token"
)

func TestToken(t *testing.T) {
	l := labtest.Start(t, fan(2))
	right, wrong := filepath.Join(t.TempDir(), "right"), filepath.Join(t.TempDir(), "wrong")
	l.Sh("a", fmt.Sprintf("%[1]s keygen %s; %[1]s keygen %[3]s; ip addr add 10.1.0.9/24 dev eth0", labtest.Program, right, wrong))
	l.Serve("b", config+fmt.Sprintf("token_file = %q\n", right))
	for _, target := range targets {
		for flag, want := range map[string]bool{"--token-file=" + right: true, "--token-file=" + wrong: false, "-n": false} {
			if got := l.Trace("a", "-m1", flag, target).Hops[0].Responders; len(got) != 1 || got[0].Extensions.IsZero() == want {
				t.Errorf("%s to %s: %+v", flag, target, got)
			}
		}
	}

	key, err := token.ReadKey(right)
	if err != nil {
		t.Fatal(err)
	}
	source, target := netip.MustParseAddr("10.1.0.1"), netip.MustParseAddr(targets[0])
	for _, c := range []struct {
		from byte
		age  time.Duration
		want bool
	}{{1, 0, true}, {1, 2 * time.Minute, false}, {9, 0, false}} {
		reply := expire(l, c.from, token.Append(nil, key, source, target, time.Now().Add(-c.age)))
		var m icmpext.Message
		if err := m.Parse(icmpext.IPv4, reply, icmpext.Options{}); err != nil || m.Extensions.IsZero() == c.want {
			t.Errorf("%+v: %v, %x", c, err, reply)
		}
	}
}

// expire sends a payload with TTL 1 from 10.1.0.host, and returns the ICMP reply.
func expire(l *labtest.Lab, host byte, payload []byte) (reply []byte) {
	l.Do("a", func() error {
		raw, err1 := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMP)
		udp, err2 := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		defer unix.Close(raw)
		defer unix.Close(udp)
		if err := errors.Join(err1, err2,
			unix.SetsockoptTimeval(raw, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 10}),
			unix.SetsockoptInt(udp, unix.SOL_IP, unix.IP_TTL, 1),
			unix.Bind(udp, &unix.SockaddrInet4{Addr: [4]byte{10, 1, 0, host}}),
			unix.Sendto(udp, payload, 0, &unix.SockaddrInet4{Addr: [4]byte{10, 2, 0, 2}, Port: 33434})); err != nil {
			return err
		}
		b := make([]byte, 576)
		_, err := unix.Read(raw, b)
		for errors.Is(err, unix.EINTR) {
			_, err = unix.Read(raw, b)
		}
		p, _ := icmpext.ParsePacket(b)
		reply = p.Payload
		return err
	})
	return reply
}
