package probe_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/whichhop/whichhop/internal/testenv"
)

func TestOwnInterfaces(t *testing.T) {
	b := start(t, `ip link property add dev swp4 altname uplink-to-the-second-floor
		ip link set swp3 address 02:00:00:00:00:33
		ip link add fifteen-letters index 40 type veth peer name other
		for i in swp2 swp5; do ip addr add 192.0.2.1/32 dev $i; ip addr add 2001:db8::1/128 dev $i nodad; done`, allowAll)
	b.expectAll([]question{
		{"unnumbered", local(byName("swp1")), 0, active},
		{"IPv6 only", local(byName("swp3")), 0, active | has6},
		{"IPv4 only", local(byName("swp4")), 0, active | has4},
		{"alternative name", local(byName("uplink-to-the-second-floor")), 0, active | has4},
		{"loopback", local(byIndex(1)), 0, active | has4 | has6},
		{"IPv4 address", local(byIP("10.4.0.1")), 0, active | has4},
		{"IPv6 address", local(byIP("fd00:3::1")), 0, active | has6},
		{"48-bit MAC", local(byAddress(16389, 2, 0, 0, 0, 0, 0x33)), 0, active | has6},
		{"IEEE 802", local(byAddress(6, 2, 0, 0, 0, 0, 0x33)), 0, active | has6},
		{"no carrier", local(byName("swp6")), 0, 0},
		{"down", local(byName("fifteen-letters")), 0, 0},
		{"down, by index", local(byIndex(40)), 0, 0},
		{"unknown name", local(byName("swp")), 2, 0},
		{"unknown index", local(byIndex(999)), 2, 0},
		{"a neighbour's address", local(byIP("10.1.0.1")), 2, 0},
		{"unknown 64-bit MAC", local(byAddress(16390, 2, 0, 0, 0, 0, 0x33, 0, 0)), 2, 0},
		{"another address family", local(byAddress(3, 1, 2, 3)), 2, 0},
		{"IPv4 address on two interfaces", local(byIP("192.0.2.1")), 4, 0},
		{"IPv6 address on two interfaces", local(byIP("2001:db8::1")), 4, 0},
		{"shared link-local address", local(byIP("fe80::2")), 4, 0},
	})
}

func TestNeighbors(t *testing.T) {
	b := start(t, `echo 600 > /proc/sys/net/ipv4/neigh/swp4/delay_first_probe_time
		echo 600000 > /proc/sys/net/ipv4/neigh/swp4/retrans_time_ms
		echo 600000 > /proc/sys/net/ipv4/neigh/swp4/base_reachable_time_ms
		n=10; for state in incomplete reachable stale stale probe permanent; do
			n=$((n+1)); ip neigh add 10.4.0.$n lladdr 02:00:00:00:04:$n dev swp4 nud $state
		done
		ip neigh replace 10.4.0.14 dev swp4 use # a stale entry in use is in the delay state
		ip neigh add 10.4.0.17 dev swp4 nud failed
		ip neigh add fd00:3::9 lladdr 02:00:00:00:03:09 dev swp3 nud stale
		for i in swp2 swp3; do ip neigh add fe80::99 lladdr 02:00:00:00:00:99 dev $i; done`, allowAll)
	b.expectAll([]question{
		{"incomplete", neighbor(byIP("10.4.0.11")), 0, 1 << 5},
		{"reachable", neighbor(byIP("10.4.0.12")), 0, 2 << 5},
		{"stale", neighbor(byIP("10.4.0.13")), 0, 3 << 5},
		{"delay", neighbor(byIP("10.4.0.14")), 0, 4 << 5},
		{"probe", neighbor(byIP("10.4.0.15")), 0, 5 << 5},
		{"permanent", neighbor(byIP("10.4.0.16")), 0, 2 << 5},
		{"failed", neighbor(byIP("10.4.0.17")), 0, 6 << 5},
		{"IPv6", neighbor(byIP("fd00:3::9")), 0, 3 << 5},
		{"by MAC", neighbor(byAddress(16389, 2, 0, 0, 0, 3, 9)), 0, 3 << 5},
		{"no entry", neighbor(byIP("10.4.0.99")), 3, 0},
		{"the proxy's own address", neighbor(byIP("10.4.0.1")), 3, 0},
		{"another address family", neighbor(byAddress(3, 1, 2, 3)), 3, 0},
		{"on two links", neighbor(byIP("fe80::99")), 4, 0},
	})
}

func with(b []byte, offset int, values ...byte) []byte {
	b = slices.Clone(b)
	copy(b[offset:], values)
	return b
}

func resealed(b []byte) []byte {
	b = with(b, 2, 0, 0)
	be.PutUint16(b[2:], checksum(b))
	return b
}

func TestMalformed(t *testing.T) {
	good := byName("swp1")
	start(t, "", allowAll).expectAll([]question{
		{"no extension", local(nil), 1, 0},
		{"no object", local(resealed(good[:4])), 1, 0},
		{"two objects under the checksum", local(resealed(slices.Concat(good, good[4:]))), 1, 0},
		{"another class", local(resealed(with(good, 6, 2))), 1, 0},
		{"zero checksum", local(with(good, 2, 0, 0)), 1, 0},
		{"wrong checksum", local(with(good, 2, good[2]^1)), 1, 0},
		{"neighbour by name", neighbor(good), 1, 0},
		{"neighbour by index", neighbor(byIndex(1)), 1, 0},
		{"version 1", local(resealed(with(good, 0, 0x10))), 1, 0},
		{"length past the end", local(resealed(with(good, 5, 40))), 1, 0},
		{"unknown C-Type", local(extension(4, 0, 0, 0, 1)), 1, 0},
		{"empty name", local(extension(1)), 1, 0},
		{"long index", local(extension(2, 0, 0, 0, 1, 0, 0, 0, 0)), 1, 0},
		{"short IPv4 address", local(byAddress(1, 10, 4, 0)), 1, 0},
	})
}

func TestIgnoredFieldsAndData(t *testing.T) {
	b := start(t, "", allowAll)
	good := local(byName("swp1"))
	b.expectAll([]question{
		{"code", with(good, 1, 9), 0, active},
		{"reserved bits", with(good, 7, 0xFF), 0, active},
		{"reserved byte of an address", local(resealed(with(byIP("10.4.0.1"), 11, 0xFF))), 0, active | has4},
		{"odd data", slices.Concat(good, []byte("abc")), 0, active},
		{"long data", slices.Concat(good, bytes.Repeat([]byte("data"), 360)), 0, active},
	})
	b.expect("link-local proxy", path{ip("fe80::1"), ip("fe80::2")}, good, 0, active)
	b.expect("proxy on another link", path{ip("10.1.0.1"), ip("10.4.0.1")}, good, 0, active)
	b.expect("proxy on another link", path{ip("fd00:1::1"), ip("fd00:3::1")}, good, 0, active)
}

func TestReplyIsNeverFragmented(t *testing.T) {
	b := start(t, "ip link set swp4 mtu 1300; ip link set swp3 mtu 1300", allowAll)
	small := local(byName("swp1"))
	for device, p := range map[string]path{"swp4": {ip("10.4.0.2"), ip("10.1.0.2")}, "swp3": {ip("fd00:3::2"), ip("fd00:1::2")}} {
		b.Sh("r", "ip neigh replace "+p.from.String()+" lladdr 02:00:00:00:00:44 dev "+device)
		frames := b.Capture("r", device, func() {
			b.send(p, slices.Concat(small, make([]byte, 1400)))
			b.send(p, slices.Concat(small, make([]byte, 500)))
			b.expect("the next request", paths[0], small, 0, active)
		})
		frames = slices.DeleteFunc(frames, func(f []byte) bool { return len(f) < 500 })
		if len(frames) != 1 || len(frames[0]) > 600 {
			t.Errorf("%s: %d large frames, want only the reply that fits", device, len(frames))
		}
	}
}

func capturedRequests(t *testing.T, name string, offset int, typ byte) (requests [][]byte) {
	t.Helper()
	file, err := os.ReadFile(filepath.Join(testenv.Captures(t), "tcpdump", name))
	if err != nil {
		t.Fatal(err)
	}
	r, err := pcapgo.NewReader(bytes.NewReader(file))
	if err != nil {
		t.Fatal(err)
	}
	for frame, _, err := r.ReadPacketData(); err == nil; frame, _, err = r.ReadPacketData() {
		if frame[offset] == typ {
			requests = append(requests, frame[offset:])
		}
	}
	return requests
}

func TestCapturedRequests(t *testing.T) {
	b := start(t, `ip link property add dev swp4 altname enp1s0 altname fxp0.0
		ip link property add dev swp3 altname enp2s0f0
		ip addr add 149.28.74.237/23 dev swp4
		ip neigh add 149.28.74.1 lladdr 02:00:00:00:00:44 dev swp4`, allowAll)
	requests := append(capturedRequests(t, "icmp-rfc8335.pcap", 34, 42), capturedRequests(t, "icmp6-rfc8335.pcap", 54, 160)...)
	questions := []question{
		{what: "index 1", status: active | has4 | has6},
		{what: "enp1s0, unpadded", status: active | has4},
		{what: "149.28.74.237", status: active | has4},
		{what: "neighbour 149.28.74.1", status: 2 << 5},
		{what: "fxp0.0", status: active | has4},
		{what: "fxp0.0, no data", status: active | has4},
		{what: "index 42", code: 2},
		{what: "index 1", status: active | has4 | has6},
		{what: "enp2s0f0", status: active | has6},
		{what: "george", code: 2},
	}
	if len(requests) != len(questions) {
		t.Fatalf("the captures hold %d requests", len(requests))
	}
	for i := range questions {
		questions[i].message = requests[i]
	}
	b.expectAll(questions)
}
