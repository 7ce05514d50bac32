package icmpext_test

import (
	"bytes"
	"net/netip"
	"testing"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"

	"github.com/whichhop/whichhop/icmpext"
)

func TestSetChecksumAgreesWithXNet(t *testing.T) {
	source, destination := netip.MustParseAddr("fd00::1"), netip.MustParseAddr("2001:db8::2")
	m := icmp.Message{Type: ipv6.ICMPTypeTimeExceeded, Body: &icmp.TimeExceeded{Data: []byte("an odd length")}}
	want, err := m.Marshal(icmp.IPv6PseudoHeader(source.AsSlice(), destination.AsSlice()))
	got := bytes.Clone(want)
	got[2] ^= 0xFF
	if icmpext.SetChecksum(got, source, destination); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x: %v", got, want, err)
	}
}
