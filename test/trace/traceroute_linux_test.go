package trace_test

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

var hopLine = regexp.MustCompile(`^[ \d]\d `)

// printedHops keeps, of each hop's line, the TTL and each distinct address, star
// and mark, and adds the number of round trips.
func printedHops(text string) (hops []string) {
	for line := range strings.Lines(text) {
		if !hopLine.MatchString(line) {
			continue
		}
		words, times := strings.Fields(line), 0
		var kept []string
		for _, word := range words[1:] {
			if _, err := netip.ParseAddr(word); err == nil || strings.ContainsAny(word, "!*=") {
				kept = append(kept, word)
			} else if strings.Contains(word, ".") {
				times++
			}
		}
		slices.Sort(kept)
		hops = append(hops, fmt.Sprint(words[0], slices.Compact(kept), times))
	}
	return hops
}

func TestHopsAreThoseOfTraceroute(t *testing.T) {
	t.Parallel()
	const narrow = "ip link set swp2 mtu 1400"
	for name, c := range map[string]struct {
		onC   string
		calls []string
	}{
		"healthy": {"true", []string{
			"HOST", "-I HOST", "-T HOST", "-U HOST", "-T -p 443 HOST", "-p 40000 HOST", "-q 1 HOST", "-q 5 -N 1 HOST", "-f 2 HOST", "-f 7 HOST",
			"-m 2 HOST", "-f 2 -m 3 HOST", "-z 0.01 HOST", "-z 11 HOST", "-t 16 HOST", "-i eth0 HOST", "--sport=40000 HOST", "-e HOST",
			"HOST 0", "HOST 1500", "HOST 4000", "-I HOST 1000", "-T HOST 1000", "-F HOST 1500", "--mtu HOST",
			"-4 -s 10.1.0.1 10.2.0.2", "-6 -s fd00:1::1 fd00:2::2", "10.1.0.2", "127.0.0.1", "::1", "fe80::2%eth0",
		}},
		"narrow":       {narrow, []string{"-F HOST 1400", "-F 10.2.0.2 1401", "--mtu 10.2.0.2", "--mtu -I 10.2.0.2", "10.2.0.2 1500"}},
		"narrow, IPv6": {narrow, []string{"--mtu fd00:2::2"}},
		"no route":     {"ip route del 10.2.0.0/24; ip route del fd00:2::/64", []string{"-q 1 -N 1 HOST"}},
		"unreachable":  {"ip route replace unreachable 10.2.0.0/24", []string{"-q 1 -N 1 10.2.0.2"}},
		"firewall":     {nft("forward", "reject with icmpx admin-prohibited"), []string{"HOST", "-I HOST", "-T HOST"}},
		"silent hop":   {nft("output", "meta l4proto { 1, 58 } @th,0,8 { 3, 11 } drop"), []string{"-w 1,0,0 HOST"}},
		"loop":         {"ip route replace 10.2.0.0/24 via 10.3.0.1; ip route replace fd00:2::/64 via fd00:3::1", []string{"-m 8 HOST"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := line(t, true)
			l.Trace("a", "-q1", target4) // so that no probe waits for a neighbour
			l.Trace("a", "-q1", target6)
			l.Sh("c", c.onC)
			for _, call := range c.calls {
				for _, call := range slices.Compact([]string{strings.Replace(call, "HOST", target4, 1), strings.Replace(call, "HOST", target6, 1)}) {
					args := strings.Fields("-n -w 5,0,0 " + call)
					theirs, ours := l.Run("a", "traceroute", args...), l.Run("a", labtest.Program, args...)
					want := printedHops(theirs.Stdout)
					if diff := cmp.Diff(want, printedHops(ours.Stdout)); diff != "" || want == nil {
						t.Errorf("%s:\n%s%+v\n%+v", call, diff, theirs, ours)
					}
				}
			}
		})
	}
}

// firstProbe returns the size of the first UDP probe that a program sends, and its DF bit.
func firstProbe(l *labtest.Lab, program string, args []string) string {
	for _, frame := range l.Capture("b", "swp1", func() { l.Run("a", program, args...) }) {
		packet := gopacket.NewPacket(frame, layers.LinkTypeEthernet, gopacket.Default)
		if packet.Layer(layers.LayerTypeUDP) != nil {
			ip, is4 := packet.NetworkLayer().(*layers.IPv4)
			return fmt.Sprint(len(frame)-14, is4 && ip.Flags&layers.IPv4DontFragment != 0)
		}
	}
	return ""
}

func TestProbesHaveTheSizeAndDFBitOfTraceroute(t *testing.T) {
	t.Parallel()
	l := line(t, true)
	for _, call := range []string{target4, target6, target4 + " 101", target6 + " 101", "-F " + target4 + " 1500", "--mtu " + target4, "--mtu " + target6} {
		args := strings.Fields("-n -m1 " + call)
		if want, got := firstProbe(l, "traceroute", args), firstProbe(l, labtest.Program, args); got != want || want == "" {
			t.Errorf("%s: got %q, want %q", call, got, want)
		}
	}
}

func TestProbeTooBigForTheLocalLink(t *testing.T) {
	t.Parallel()
	l := line(t, true)
	for _, target := range []string{target4, target6} {
		if out := l.Run("a", labtest.Program, "-nF", target, "1501"); out.Status != 1 ||
			!strings.Contains(out.Stdout, " 1  *  !F-1500\n! stops at this host: a probe of 1501 bytes does not fit the local link") {
			t.Errorf("%+v", out)
		}
	}
}

func TestSendWaitSpacesProbes(t *testing.T) {
	t.Parallel()
	l := line(t, false)
	for _, flags := range []string{"-z 0.03", "-z 30", "-z 30 --multipath", "--rate 33", "--rate 1000 -z 30"} {
		start := time.Now()
		r := l.Trace("a", strings.Fields(flags+" "+target4)...)
		if least := time.Duration(r.ProbesSent-1) * 30 * time.Millisecond; time.Since(start) < least || !r.Reached {
			t.Errorf("%s: %d probes in %v, reached %t", flags, r.ProbesSent, time.Since(start), r.Reached)
		}
	}
}

func TestRateHoldsFromHostToHost(t *testing.T) {
	t.Parallel()
	l, start := line(t, true), time.Now()
	out := l.Run("a", labtest.Program, strings.Fields("-n -q1 -m1 --rate 5"+strings.Repeat(" 10.1.0.2", 4))...)
	if took := time.Since(start); took < 600*time.Millisecond || out.Status != 0 {
		t.Errorf("4 probes in %v: %+v", took, out)
	}
}
