package serve_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

// icmpErrors returns the ICMP errors that reach a while f runs.
func icmpErrors(l *labtest.Lab, f func()) [][]byte {
	return slices.DeleteFunc(l.Capture("a", "eth0", f), func(frame []byte) bool {
		p, ok := icmpext.ParsePacket(frame[14:])
		family := icmpext.FamilyOf(p.Source)
		return !ok || p.Protocol != family.ICMP() || family.Reason(p.Payload[0], p.Payload[1]) == icmpext.NotAnError
	})
}

func TestTsharkAgreesWithIP(t *testing.T) {
	l := diamond(t)
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.4.0.2; ip link set swp3 mtu 1400")
	file := l.Pcap(icmpErrors(l, func() { first(t, l, targets[0]) }))
	out := l.Run("a", "tshark", "-n", "-r", file, "-V", "-o", "ip.check_checksum:TRUE").Stdout

	want := []string{`(?s)Checksum: 0x\w+ \[correct\].*Version: 2.*Checksum: 0x\w+ \[correct\].*next-hop.*10\.4\.0\.2`}
	for _, name := range []string{"swp1", "swp3"} {
		var links []struct {
			Ifindex, MTU int
			Addresses    []struct{ Local string } `json:"addr_info"`
		}
		if err := json.Unmarshal([]byte(l.Sh("b", "ip -j -4 addr show "+name)), &links); err != nil {
			t.Fatal(err)
		}
		link := links[0]
		want = append(want, fmt.Sprintf(`Interface Index: %d\n(.*\n){1,4}.*: %s\n(.*\n){1,4}.*Name: %s\n.*Unit: %d\n`, link.Ifindex, link.Addresses[0].Local, name, link.MTU))
	}
	for _, pattern := range want {
		if !regexp.MustCompile(pattern).MatchString(out) || strings.Contains(out, "incorrect") {
			t.Fatalf("tshark's reading lacks %s, or has a bad checksum:\n%s", pattern, out)
		}
	}
}

func TestOrdinaryToolsSeeTheSamePath(t *testing.T) {
	l := diamond(t)
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.3.0.2; ip route replace fd00:2::/64 via fd00:3::2")
	l.Sh("c", "ip link set swp2 mtu 1400")
	facts := regexp.MustCompile(`(?m)^ *\d+[?:.]?|10\.\d+\.0\.\d+|fd00:[\d:]+|pmtu \d+|\*|\?\?\?|no reply`)
	look := func() (seen []string) {
		for _, target := range targets {
			for _, command := range [][]string{
				{"traceroute", "-n", "-w5"}, {"traceroute", "-nI", "-w5"}, {"tracepath", "-n"}, {"mtr", "-nr", "-c1", "-G1", "-i0.1"},
			} {
				l.Sh("a", "ip route flush cache; ip -6 route flush cache")
				out := l.Run("a", command[0], append(command[1:], target)...).Stdout
				if strings.Count(out, target) == 0 {
					t.Fatalf("%v: %s", command, out)
				}
				seen = append(seen, fmt.Sprint(command, facts.FindAllString(out, -1)))
			}
		}
		return seen
	}
	on := look()
	for _, node := range l.Nodes {
		node.StopDaemon()
	}
	if off := look(); !slices.Equal(on, off) {
		t.Errorf("with the daemon:\n%s\nwithout:\n%s", strings.Join(on, "\n"), strings.Join(off, "\n"))
	}
}

// The kernel's reply is its header and the whole probe as it was sent.
func TestUnnamedSourceGetsTheKernelsReply(t *testing.T) {
	l := diamond(t)
	for _, config := range []string{
		"",
		"[[rule]]\nfrom = ['10.7.0.0/16', 'fd07::/16']\n" + everything,
		everyone + "interfaces = ['swp2']\n" + everything,
		"[[rule]]\nfrom = ['10.1.0.1', 'fd00:1::1']\n" + everyone + everything,
	} {
		l.Serve("b", config)
		for _, target := range targets {
			frames := icmpErrors(l, func() { first(t, l, target) })
			p, _ := icmpext.ParsePacket(frames[0][14:])
			quote, _ := icmpext.ParsePacket(p.Payload[8:])
			if len(frames) != 1 || !bytes.Equal(p.Payload[4:8], make([]byte, 4)) || len(p.Payload) != 8+quote.Length || quote.TTL != 1 {
				t.Errorf("%q: not the plain reply: %x", config, frames)
			}
		}
		if log := l.Settle("b"); strings.Contains(log, "expired_received") {
			t.Errorf("%q: the daemon saw the probes: %s", config, log)
		}
	}
}

func TestReplyComesFromTheKernelsAddress(t *testing.T) {
	l := diamond(t)
	// The way back from e differs from the way in.
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.4.0.2; ip route replace fd00:2::/64 via fd00:4::2")
	look := func() (seen []netip.Addr) {
		for _, inbound := range []string{"0", "1"} {
			l.Sh("e", "echo "+inbound+" >/proc/sys/net/ipv4/icmp_errors_use_inbound_ifaddr")
			for _, target := range targets {
				seen = append(seen, hop(t, l, target, 3, trace.Options{}).Address)
			}
		}
		return seen
	}
	on := look()
	l.Node("e").StopDaemon()
	if off := look(); !slices.Equal(on, off) {
		t.Errorf("with the daemon %v, without %v", on, off)
	}
}
