package pitfalls_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/cryptotest"
	"time"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestLinkLocalTargetWithAZone(t *testing.T) {
	t.Parallel()
	b := builtIn(t, "diamond")
	for _, w := range ways(func(w way) bool { return w.target == target6 }) {
		w.target = "fe80::2%eth0"
		if r := b.trace(w); path(r) != "2%eth0x3" || !r.Reached || r.Findings != nil {
			t.Errorf("%v: %+v", w, r)
		}
	}
}

func TestProbesLeaveByTheInterfaceNamed(t *testing.T) {
	t.Parallel()
	b := scripted(t, sound)
	b.Sh("a", `ip link add decoy up type veth peer name far; ip link set far up
		ip route add 10.2.0.0/24 dev decoy; ip route add fd00:2::/64 dev decoy`)
	for _, w := range everyWay {
		if route := b.Sh("a", "ip route get "+w.target); !strings.Contains(route, "dev decoy") {
			t.Fatalf("the routing table picks %s", route)
		}
		b.wantSound(w, "-i", "tun0")
	}
}

// This test sets the process's source of randomness, so it cannot be parallel.
func TestUDPChecksumOverIPv6IsAlwaysValid(t *testing.T) {
	b := scripted(t, sound)
	checksumFrom := func(port uint16, length int) (sum uint16) {
		cryptotest.SetGlobalRandom(t, 1) // for the same payload each time
		b.Do("a", func() error {
			r, err := trace.Run(t.Context(), netip.MustParseAddr(target6), trace.Options{SourcePort: port, PacketLen: length, Here: -1, Near: -1})
			if !r.Reached || r.Findings != nil {
				t.Errorf("from port %d: %+v", port, r)
			}
			return err
		})
		for _, p := range b.sent() {
			sum = be.Uint16(p.transport()[6:])
			if sum == 0 || icmpext.PseudoChecksum(address(p.source()), address(p.destination()), udp, p.transport()) != 0 {
				t.Errorf("a bad checksum in %x", p)
			}
		}
		return sum
	}
	for _, length := range []int{0, 81, 1000} {
		// Adding the checksum to the port makes the next one compute to zero.
		port := (40000 + uint32(checksumFrom(40000, length))) % 0xFFFF
		if sum := checksumFrom(uint16(port), length); sum != 0xFFFF {
			t.Errorf("length %d: checksum %#x, want zero sent as 0xffff", length, sum)
		}
	}
}

func TestSourcePortInUseIsReplaced(t *testing.T) {
	t.Parallel()
	b := scripted(t, sound)
	b.Do("a", func() error {
		stream, err := net.Listen("tcp", ":40000")
		if err != nil {
			return err
		}
		t.Cleanup(func() { stream.Close() })
		datagrams, err := net.ListenPacket("udp", ":40000")
		if err == nil {
			t.Cleanup(func() { datagrams.Close() })
		}
		return err
	})
	for _, w := range ways(func(w way) bool { return w.protocol != "-I" }) {
		out := b.run(w, "--sport=40000")
		probes := b.sent()
		if out.Status != 0 || len(probes) == 0 {
			t.Fatalf("%v: %+v", w, out)
		}
		port := be.Uint16(probes[len(probes)-1].transport())
		if port == 40000 || out.Stderr != fmt.Sprintf("whichhop: source port 40000 is in use: sending from port %d\n", port) {
			t.Errorf("%v: sent from %d, and said %q", w, port, out.Stderr)
		}
	}
}

func TestOneTraceIsOneFlow(t *testing.T) {
	t.Parallel()
	flows := func(probes []packet) int {
		seen := map[string]bool{}
		for _, p := range probes {
			// The class and the flow label, the addresses, and the ports or the ICMP checksum.
			seen[fmt.Sprintf("%x %x %x %x %x", p[:p.pick(2, 4)], *p.protocol(), p.source(), p.destination(), p.transport()[:4])] = true
		}
		return len(seen)
	}
	for _, w := range everyWay {
		b := scripted(t, sound)
		b.trace(w, "-q10")
		if probes := b.sent(); flows(probes) != 1 || len(probes) < 30 {
			t.Errorf("%v: %d probes in %d flows", w, len(probes), flows(probes))
		}
		if w.protocol != "-I" {
			if b.trace(w, "--multipath"); flows(b.sent()) < 2 {
				t.Errorf("%v: one flow with --multipath", w)
			}
		}
	}
}

func TestLocalLinkGoingDownCountsAsLoss(t *testing.T) {
	t.Parallel()
	for _, w := range udpWays[:2] {
		first := make(chan struct{}, 1)
		b := scripted(t, func(p packet) []packet {
			select {
			case first <- struct{}{}:
			default:
			}
			return []packet{p.expired(p.router(), 0, p)}
		})
		down := make(chan struct{})
		go func() { defer close(down); <-first; b.Sh("a", "ip link set tun0 down") }()
		r := b.trace(w, "-q1", "-m40", "-z0.05", "-w0.5")
		<-down
		if len(r.Hops) != 40 || r.Hops[39].Sent != 1 || len(r.Hops[39].Responders) != 0 {
			t.Errorf("%v: path %q", w, path(r))
		}
	}
}

func TestHungReverseDNSHoldsNothingUp(t *testing.T) {
	t.Parallel()
	b := scripted(t, sound)
	var resolver net.PacketConn
	b.Do("a", func() (err error) { resolver, err = net.ListenPacket("udp", "127.0.0.1:53"); return err })
	defer resolver.Close()
	asked := func(n int) {
		t.Helper()
		_ = resolver.SetReadDeadline(time.Now().Add(30 * time.Second))
		for names, buffer := map[string]bool{}, make([]byte, 512); len(names) < n; {
			size, _, err := resolver.ReadFrom(buffer)
			if err != nil {
				t.Fatal(err)
			}
			if question := string(buffer[12:size]); strings.Contains(question, "in-addr") {
				names[question] = true
			}
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var out strings.Builder
	// The resolver would wait for minutes.
	cmd := exec.CommandContext(ctx, labtest.Program, "trace", "-N1", "-w5,0,0", "--format=json", target4)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(cmd.Environ(), "RES_OPTIONS=timeout:30 attempts:5"), &out, io.Discard
	if err := b.Node("a").Start(cmd); err != nil {
		t.Fatal(err)
	}
	// The target's name is asked for after its last probe, with no name yet known.
	asked(targetTTL)
	interrupt(t, cmd)
	r := decode(t, out.String())
	if path(r) != "1x3 2x3 2x3" || !r.Reached {
		t.Fatalf("path %q", path(r))
	}
	for _, hop := range r.Hops {
		if ms := hop.Responders[0].RTTMillis; slices.Max(ms) >= 2000 { // what a name is given
			t.Errorf("hop %d took %v ms", hop.TTL, ms)
		}
	}
}

func interrupt(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if _ = cmd.Wait(); !cmd.ProcessState.Exited() {
		t.Fatalf("ended by %v", cmd.ProcessState)
	}
}

func TestCtrlCPrintsWhatIsKnown(t *testing.T) {
	t.Parallel()
	for flags, wants := range map[string][]string{
		"--format=text": {" 1  10.9.0.1 ", " 2  10.9.0.2 ", "interrupted\n"},
		"--format=json": {`"reached":false`, `"address":"10.9.0.2"`, "}\n"},
		"--multipath":   {" 1  10.9.0.1\n", " 2  10.9.0.2\n", "interrupted\n"},
	} {
		// Hop 2 is never complete, and nothing answers after it.
		past, answered := make(chan struct{}, 1), false
		b := scripted(t, func(p packet) []packet {
			if p.ttl() > 2 && answered {
				select {
				case past <- struct{}{}:
				default:
				}
			}
			if p.ttl() > 2 || p.ttl() == 2 && answered && flags != "--multipath" {
				return nil
			}
			answered = answered || p.ttl() == 2
			return sound(p)
		})
		var out strings.Builder
		cmd := exec.CommandContext(t.Context(), labtest.Program, "trace", "-n", "-z0.02", "-w600,0,0", flags, target4)
		cmd.Stdout = &out
		if err := b.Node("a").Start(cmd); err != nil {
			t.Fatal(err)
		}
		for range 2 { // by the second, the reply of hop 2 has been read
			select {
			case <-past:
			case <-time.After(30 * time.Second):
				t.Fatalf("%s: no probe went past hop 2", flags)
			}
		}
		interrupt(t, cmd)
		for _, want := range wants {
			if !strings.Contains(out.String(), want) || strings.Contains(out.String(), "rate") || cmd.ProcessState.ExitCode() != 1 {
				t.Errorf("%s: want %q and status 1, got %v\n%s", flags, want, cmd.ProcessState, &out)
			}
		}
	}
}
