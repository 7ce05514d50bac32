package socket

import (
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestOverflowsCountsWhatWasNotDelivered(t *testing.T) {
	loopback := netip.MustParseAddr("127.0.0.1")
	s, err := Open(t.Context(), Config{Protocol: UDP, OnlyTarget: loopback})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	local, err := s.Bind(netip.AddrPortFrom(loopback, 0))
	if err != nil {
		t.Fatal(err)
	}
	if err := unix.SetsockoptInt(s.(*linuxSocket).ports[local].sender.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 1); err != nil {
		t.Fatal(err)
	}
	packets := make([]Outgoing, 50)
	for i := range packets {
		packets[i] = Outgoing{From: local, To: local, Data: make([]byte, 1000)}
	}
	sent, delivered := s.Send(packets), 0
	for end := time.Now().Add(time.Minute); delivered+s.Overflows() < sent && time.Now().Before(end); {
		if _, err := s.Receive(time.Now().Add(10*time.Millisecond), func(*Incoming) { delivered++ }); err != nil {
			t.Fatal(err)
		}
	}
	if n := s.Overflows(); n == 0 || delivered+n != sent {
		t.Errorf("%d were sent, %d delivered and %d counted as dropped", sent, delivered, n)
	}
}
