package pitfalls_test

import (
	"strings"
	"testing"
)

func TestProhibitedIsNeitherNoRouteNorArrival(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		target string
		header []byte
	}{
		{target4, []byte{3, 9}}, {target4, []byte{3, 10}}, {target4, []byte{3, 13}},
		{target6, []byte{1, 1}}, {target6, []byte{1, 5}}, {target6, []byte{1, 6}},
	} {
		// From the target's own address, it looks most like an arrival.
		b := scripted(t, func(p packet) []packet { return []packet{p.icmp(p.destination(), c.header, p)} })
		for _, w := range ways(func(w way) bool { return w.target == c.target }) {
			out, r := b.run(w), b.trace(w)
			if !strings.Contains(out.Stdout, "ms !X\n") || out.Status != 1 || r.Reached || kinds(r) != "filtered@1" {
				t.Errorf("%v, ICMP %v: %+v\n%s", w, c.header, r.Findings, out.Stdout)
			}
		}
	}
}

func TestRateLimitingIsNotLoss(t *testing.T) {
	t.Parallel()
	// lossy drops every other probe with a TTL from first to last.
	lossy := func(first, last int) *bench {
		seen := map[int]int{}
		return scripted(t, func(p packet) []packet {
			if seen[p.ttl()]++; p.ttl() >= first && p.ttl() <= last && seen[p.ttl()]%2 == 0 {
				return nil
			}
			return sound(p)
		})
	}
	if r := lossy(2, 2).trace(plainWay, "-q4", "-w2,0,0"); kinds(r) != "rate-limited@2" || !strings.Contains(r.Findings[0].Message, "10.9.0.2 answers 2 of 4") {
		t.Errorf("a limit at hop 2: %+v", r.Findings)
	}
	if r := lossy(2, 30).trace(plainWay, "-q4", "-w2,0,0"); path(r) != "1x4 2x2 2x2" || r.Findings != nil {
		t.Errorf("loss from hop 2 on: path %q, %+v", path(r), r.Findings)
	}
}

func TestNothingAnswersGivesValidJSON(t *testing.T) {
	t.Parallel()
	b := scripted(t, func(packet) []packet { return nil })
	for _, w := range everyWay {
		out := b.run(w, "-m2", "-w0.02", "--format=json")
		const want = `"reached":false,"probes_sent":6,"hops":[{"ttl":1,"sent":3,"responders":[]},{"ttl":2,"sent":3,"responders":[]}]}` + "\n"
		if !strings.HasSuffix(out.Stdout, want) || out.Status != 1 || len(b.trace(w, "-m2", "-w0.02").Hops) != 2 {
			t.Errorf("%v: %+v", w, out)
		}
	}
}

func TestFirstTTLPastTheTargetShowsItOnce(t *testing.T) {
	t.Parallel()
	b := builtIn(t, "diamond")
	for _, w := range everyWay {
		if r := b.trace(w, "-f9"); path(r) != "2x3" || r.Hops[0].TTL != 9 || !r.Reached || r.Findings != nil {
			t.Errorf("%v: %+v", w, r)
		}
	}
}

func TestCachedPathMTUDoesNotHideTheNarrowLink(t *testing.T) {
	t.Parallel()
	b := builtIn(t, "small-mtu")
	for _, w := range ways(func(w way) bool { return w.protocol != "-T" }) {
		// An ordinary socket, which lets the kernel learn the MTU while it is open.
		b.Run("a", "timeout", "10", "bash", "-c", "exec 3>/dev/udp/"+w.target+"/33434; head -c 1440 /dev/zero >&3; until ip route get "+w.target+" | grep -q 'mtu 1400'; do :; done")
		if route := b.Sh("a", "ip route get "+w.target); !strings.Contains(route, "mtu 1400") {
			t.Fatalf("the kernel cached no MTU: %s", route)
		}
		r := b.trace(w, "--mtu")
		if kinds(r) != "mtu@3" || r.Hops[0].MTU != 1500 || r.Hops[1].MTU != 0 || r.Hops[2].MTU != 1400 || !r.Reached {
			t.Errorf("%v: %+v", w, r)
		}
	}
}

func TestFalseMTUEndsTheTrace(t *testing.T) {
	t.Parallel()
	for name, mtu := range map[string]func(packet) int{
		"none":             func(packet) int { return 0 },
		"tiny":             func(packet) int { return 20 },
		"no smaller":       func(p packet) int { return len(p) },
		"a byte at a time": func(p packet) int { return len(p) - 1 },
	} {
		b := scripted(t, func(p packet) []packet {
			return []packet{p.icmp(p.router(), be.AppendUint16([]byte{3, 4, 0, 0, 0, 0}, uint16(mtu(p))), p[:min(len(p), 100)])}
		})
		if r := b.trace(plainWay, "--mtu"); path(r) != "1x3" || r.ProbesSent > 70 || !strings.HasSuffix(kinds(r), "mtu@1") {
			t.Errorf("%s: %d probes, path %q, %+v", name, r.ProbesSent, path(r), r.Findings)
		}
	}
}
