package probe_test

import (
	"bytes"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// probe runs the client on host a, and checks its status and a pattern of its output.
func (b *bench) probe(args string, status int, pattern string) {
	b.t.Helper()
	command := slices.Concat(b.wrapper, []string{labtest.Program}, strings.Fields("probe -c 1 "+args))
	out := b.Run("a", command[0], command[1:]...)
	if out.Status != status || !regexp.MustCompile(pattern).MatchString(out.Stdout+out.Stderr) {
		b.t.Errorf("probe %s: %+v, want status %d and %s", args, out, status, pattern)
	}
}

// overBothSockets runs f with raw sockets, and then with only ping sockets.
func (b *bench) overBothSockets(f func()) {
	f()
	b.wrapper = []string{"setpriv", "--bounding-set=-net_raw", "--inh-caps=-net_raw"}
	f()
}

func TestClientAgainstKernel(t *testing.T) {
	b := start(t, kernelOn, "")
	b.overBothSockets(func() {
		for _, proxy := range []string{"10.1.0.2", "fd00:1::2", "fe80::2%eth0"} {
			b.probe(proxy+" -i 10 --name swp1", 0, "active, with no IPv4 or IPv6 running")
			b.probe(proxy+" -i 10 --index 1", 0, "active, with IPv4 and IPv6 running")
			b.probe(proxy+" -i 10 --address 10.4.0.1", 0, "active, with IPv4 running")
			b.probe(proxy+" -i 10 --address fd00:3::1", 0, "active, with IPv6 running")
			b.probe(proxy+" -i 10 --name absent", 1, "No such interface")
		}
	})
}

func TestClientAgainstDaemon(t *testing.T) {
	b := start(t, "", allowAll)
	for _, proxy := range []string{"-i 10 10.1.0.2", "-i 10 fd00:1::2"} {
		b.probe(proxy+" --address 02:00:00:00:00:09", 0, "IPv4 and IPv6")
		b.probe(proxy+" --address fe80::2", 1, "Multiple interfaces")
		b.probe(proxy+" --neighbor --address 10.4.0.99", 1, "No such table entry")
		b.probe(proxy+" --format json --name swp6", 1,
			`^{"schema":1,"sequence":1,"replied":true,"rtt_ms":[\d.]+,"code":0,"active":false,"ipv4":false,"ipv6":false,"text":"Interface inactive"}\n$`)
		b.probe(proxy+" --format json --neighbor --address 10.1.0.1", 0, `"code":0,"state":"reachable","text"`)
	}
	began := time.Now()
	b.probe("10.1.0.2 --index 1 -c 2 -i 2", 0, `seq=2 .*\n2 requests, 2 replies, 0% loss, rtt min/avg/max`)
	if took := time.Since(began); took < 2*time.Second {
		t.Errorf("the second request did not wait: %s", took)
	}
}

func TestClientRequestBytes(t *testing.T) {
	b := start(t, "", allowAll)
	for args, want := range map[string][]byte{
		"--name swp12":                           local(append(byName("swp12"), make([]byte, 8)...)),
		"-s 0 --index 7":                         local(byIndex(7)),
		"-s 3 --neighbor --address fd00::5":      neighbor(append(byIP("fd00::5"), 0, 0, 0)),
		"-s 0 --address 02:00:00:00:00:05":       local(byAddress(16389, 2, 0, 0, 0, 0, 5)),
		"-s 0 --address 02:00:00:ff:fe:00:00:05": local(byAddress(16390, 2, 0, 0, 0xFF, 0xFE, 0, 0, 5)),
	} {
		for _, p := range others {
			frames := b.Capture("a", "eth0", func() {
				b.Run("a", labtest.Program, strings.Fields("probe -c 1 -t 9 -I "+p.from.String()+" "+p.to.String()+" "+args)...)
			})
			size, from := len(p.packet(0, want)), 7 // from the hop limit on
			if p.from.Is4() {
				from = 12
			}
			if !slices.ContainsFunc(frames, func(f []byte) bool {
				f = f[14:]
				return len(f) == size && (p.from.Is6() || f[8] == 9) &&
					bytes.Equal(f[from:], p.packet(be.Uint16(f[size-len(want)+4:]), with(want, 6, 1))[from:])
			}) {
				t.Errorf("%s from %s: not among %x", args, p.from, frames)
			}
		}
	}
}

// prohibit makes router r answer ICMPv4 requests with an error, which Linux
// itself never sends about an ICMP type above 18.
func (b *bench) prohibit() {
	var conn *net.IPConn
	b.Do("r", func() (err error) {
		conn, err = net.ListenIP("ip4:1", nil)
		return err
	})
	b.t.Cleanup(func() { _ = conn.Close() })
	go func() {
		buffer := make([]byte, 1500)
		for n, err := conn.Read(buffer); err == nil; n, err = conn.Read(buffer) {
			message := append([]byte{3, 13, 0, 0, 0, 0, 0, 0}, buffer[:n]...)
			be.PutUint16(message[2:], checksum(message))
			_, _ = conn.WriteToIP(message, &net.IPAddr{IP: buffer[12:16]})
		}
	}()
}

func TestClientShowsErrorsAndSilence(t *testing.T) {
	b := start(t, "ip route add prohibit fd00:9::/64; ip link set swp3 mtu 1300", "")
	b.prohibit()
	b.probe("fd00:3::2 -i 10 -t 1 --index 1", 1, "ICMP error from fd00:1::2: time exceeded")
	b.probe("fd00:3::2 -i 10 -s 1400 --index 1", 1, "ICMP error from fd00:1::2: .*MTU 1300")
	b.probe("fd00:9::1 -i 10 --index 1 --format json", 1, `"replied":false.*"error":{"from":"fd00:1::2","type":1,"code":1}`)
	b.overBothSockets(func() {
		b.probe("10.1.0.2 -i 10 --index 1", 1, "ICMP error from 10.1.0.2: .*prohibited.*\n1 request, 0 replies, 1 error, 100% loss\n$")
		b.probe("fd00:1::2 --index 1", 1, "No reply\n.*100% loss\n.*routers drop PROBE until it is enabled")
	})
}

func TestClientRefusesWrongCalls(t *testing.T) {
	b := start(t, "", "")
	b.overBothSockets(func() {
		for args, want := range map[string]string{
			"--index 1":                        "name one router",
			"10.1.0.2":                         "exactly one of",
			"10.1.0.2 --index 1 --name lo":     "exactly one of",
			"10.1.0.2 --name=":                 "1 to 255 bytes",
			"10.1.0.2 --address swp1":          "not an IPv4, IPv6 or MAC",
			"10.1.0.2 --neighbor --name lo":    "only by address",
			"10.1.0.2 --index 1 -c 0":          "--count must",
			"10.1.0.2 --index 1 -i 0":          "--wait must",
			"10.1.0.2 --index 1 -t 256":        "--hop-count must",
			"10.1.0.2 --index 1 -s 1500":       "MTU",
			"fd00:1::2 --index 1 -s 1500":      "MTU",
			"224.0.0.1 --index 1":              "unicast",
			"ff02::1%eth0 --index 1":           "unicast",
			"10.1.0.255 --index 1":             "broadcast",
			"fe80::2 --index 1":                "needs its link",
			"10.1.0.2 --index 1 -I 224.0.0.1":  "unicast",
			"10.1.0.2 --index 1 -I 10.1.0.255": "not an address of this host",
		} {
			b.probe(args, 2, "^whichhop: .*"+want)
		}
	})
}

func TestClientWithoutRoot(t *testing.T) {
	b := start(t, kernelOn, "")
	ask := func(proxy string) labtest.Output {
		return b.Run("a", "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", labtest.Program, "probe", "-c1", "-i10", "--index=1", proxy)
	}
	if out := ask("10.1.0.2"); out.Status != 2 || !strings.Contains(out.Stderr, "sysctl net.ipv4.ping_group_range") {
		t.Errorf("without ping sockets: %+v", out)
	}
	b.Sh("a", "echo 0 65534 > /proc/sys/net/ipv4/ping_group_range")
	for _, p := range paths {
		if out := ask(p.to.String()); out.Status != 0 {
			t.Errorf("with ping sockets: %+v", out)
		}
	}
}

func TestTsharkReadsBothEnds(t *testing.T) {
	b := start(t, "", allowAll)
	file := b.Pcap(b.Capture("a", "eth0", func() {
		for _, p := range paths {
			for _, query := range []string{"--name swp4", "--index 1", "--address 10.4.0.1"} {
				b.probe(p.to.String()+" -i 10 -s 0 "+query, 0, "active")
			}
		}
	}))
	args := []string{"-n", "-r", file, "-Y", "icmp or icmpv6.type >= 160", "-T", "fields"}
	for _, field := range strings.Fields(`icmp.type icmpv6.type icmp.checksum.status icmpv6.checksum.status
		icmp.int_ident.name icmp.int_ident.index icmp.int_ident.ipv4 icmp.ext.echo.rsp.active icmpv6.ext.echo.rsp.active _ws.malformed`) {
		args = append(args, "-e", field)
	}
	out := b.Run("a", "tshark", args...)
	got := strings.Join(strings.Fields(strings.ReplaceAll(out.Stdout, "True", "1")), " ")
	want := "42 1 swp4 43 1 1 42 1 1 43 1 1 42 1 10.4.0.1 43 1 1 160 1 swp4 161 1 1 160 1 1 161 1 1 160 1 10.4.0.1 161 1 1"
	if got != want {
		t.Errorf("tshark read\n%s, want\n%s\n%s", got, want, out.Stderr)
	}
}
