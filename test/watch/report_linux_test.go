package watch_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

// sourcePorts counts the UDP probes among frames, by source port.
func sourcePorts(frames [][]byte) map[layers.UDPPort]int {
	ports := map[layers.UDPPort]int{}
	for _, frame := range frames {
		if udp, ok := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).TransportLayer().(*layers.UDP); ok {
			ports[udp.SrcPort]++
		}
	}
	return ports
}

func TestOneWatchIsOneFlow(t *testing.T) {
	l := start(t, "diamond")
	for _, args := range [][]string{{far}, {"-I", far}, {"-T", far}, {"fd00:2::2"}, {"-I", "fd00:2::2"}, {"-T", "fd00:2::2"}} {
		sent, flows := 0, map[string]bool{}
		frames := l.Capture("a", "eth0", func() {
			r := runJSON(t, l, args...)
			if sent = r.ProbesSent; len(r.Hops) != 4 || r.Rounds != 10 || r.Loss > 0 || len(r.Hops[1].Responders) != 1 || len(r.Events) > 0 {
				t.Errorf("%v: %+v", args, r)
			}
		})
		for _, frame := range frames {
			p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
			if ip := p.NetworkLayer(); ip != nil && ip.NetworkFlow().Dst().String() == args[len(args)-1] {
				if tcp, ok := p.TransportLayer().(*layers.TCP); ok && tcp.RST {
					continue
				}
				// What routers hash: ports, or ICMP's type and checksum, and the flow label.
				flow := fmt.Sprintf("%x", ip.LayerPayload()[:4])
				if v6, ok := ip.(*layers.IPv6); ok {
					flow += fmt.Sprint(" ", v6.FlowLabel)
				}
				flows[flow] = true
				sent--
			}
		}
		if len(flows) != 1 || sent != 0 {
			t.Errorf("%v: flows %v, and %d probes unaccounted for", args, flows, sent)
		}
	}
}

func TestMultipathWatchesEveryCable(t *testing.T) {
	r, cables := runJSON(t, start(t, "clos"), "--multipath", "-c2", far), map[netip.Addr]bool{}
	for _, hop := range r.Hops {
		for _, responder := range hop.Responders {
			if a := responder.Extensions.Incoming.Address; a.IsValid() && responder.Received > 0 {
				cables[a] = true
			}
		}
	}
	if len(cables) != 1+2+6+6+2 || r.Rounds != 2*r.Flows || r.Flows > 12 || len(r.Events) > 0 {
		t.Errorf("%d cables by %d flows in %d rounds: %v", len(cables), r.Flows, r.Rounds, r.Events)
	}
}

func TestADeadBranchIsNamed(t *testing.T) {
	r := runJSON(t, start(t, "dead-branch"), "--multipath", "-c40", far)
	if r.Loss == 0 || !r.Reached || len(r.Hops) != 4 || len(r.Findings) == 0 || r.Findings[0].Kind != trace.DeadNextHop {
		t.Errorf("%+v", r)
	}
}

func TestRateLimitingIsNotLoss(t *testing.T) {
	l := line(t)
	l.Node("c").StopDaemon()
	l.Sh("c", "echo 6168 >/proc/sys/net/ipv4/icmp_ratemask") // the kernel's default
	r := runJSON(t, l, "-c30", far)
	if c := r.Hops[1]; c.Loss != 0 || c.RateLimited < 20 || r.Loss != 0 || len(r.Findings) != 1 || r.Findings[0].Kind != trace.RateLimited || r.Findings[0].TTL != 2 {
		t.Errorf("%+v", r)
	}

	// The same router, now dropping every other probe that it should forward.
	l.Sh("c", `echo 0 >/proc/sys/net/ipv4/icmp_ratemask
		nft 'add table ip t; add chain ip t c { type filter hook prerouting priority 0; }'
		for ttl in 1 2 3; do nft add rule ip t c udp dport 33434 ip ttl $ttl numgen inc mod 2 == 1 drop; done`)
	r = runJSON(t, l, "-c20", far)
	if r.Hops[0].Loss != 0 || r.Hops[1].Loss != 50 || r.Hops[3].Loss != 50 || len(r.Findings) > 0 {
		t.Errorf("%+v", r)
	}
}

func TestExtensionsAreInEveryFormat(t *testing.T) {
	l := start(t, "overlay")
	traced, watched := l.Trace("a", "--sport=4000", far), runJSON(t, l, "--sport=4000", "-c2", far)
	var want, got []icmpext.Extensions
	for i, hop := range traced.Hops {
		want, got = append(want, hop.Responders[0].Extensions), append(got, watched.Hops[i].Responders[0].Extensions)
	}
	if diff := cmp.Diff(fmt.Sprintf("%+v", want), fmt.Sprintf("%+v", got)); diff != "" || want[1].Underlay.IsZero() {
		t.Errorf("%+v\n%s", want, diff)
	}
	wantAll(t, run(l, "-c2", far).Stdout, "swp1 -> vx0  next hop 10.9.0.2", "> underlay u1")
	every := strings.Split(l.Run("a", labtest.Program, "trace", "-ne", far).Stdout, "\n")
	every = slices.DeleteFunc(every, func(line string) bool { return !strings.HasPrefix(line, "    ") })
	wantAll(t, run(l, "-e", "-c2", far).Stdout, every...)

	term, pages := open(t, l, colour, far), ""
	term.awaitRounds(1)
	for _, hop := range traced.Hops {
		pages += term.await(fmt.Sprintf(`Hop %d:`, hop.TTL))
		term.press("Down")
	}
	wantAll(t, pages, append(every, "underlay incoming")...)
}

func TestNamesStayText(t *testing.T) {
	l := line(t)
	for node, name := range map[string]string{"b": "<script>", "c": "\x1b]2;owned\a\x1b[2J", "d": "\u009b31m\n\u202e", "e": "=1+1"} {
		l.Do(node, func() error { return syscall.Sethostname([]byte(name)) })
		l.Serve(node, "[[rule]]\nfrom = [\"10.0.0.0/8\"]\nreveal = [\"node\"]")
	}
	const escaped = `\x1b]2;owned\a\x1b[2J`

	text, raw := run(l, "-c2", far).Stdout, run(l, "-c2", "--format=json", far).Stdout
	wantAll(t, text, "<script>", escaped, "=1+1")
	if name := runJSON(t, l, "-c2", far).Hops[1].Responders[0].Extensions.Node.Name.String(); strings.ContainsAny(text+raw, "\x1b\a") || name != "\x1b]2;owned\a\x1b[2J" {
		t.Errorf("%q\n%q\n%q", name, text, raw)
	}

	term := open(t, l, colour, far)
	term.awaitRounds(1)
	term.press("Down")
	wantAll(t, term.await(`Hop 2:`), "1 <script>", "2 "+escaped, "3 =1+1", "Hop 2: "+escaped)
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.4.0.2")
	wantAll(t, term.await(`path changed`), escaped+` is now \u009b31m\n\u202e`)
	term.press("q")
	wantAll(t, term.await(`modes kept`), escaped+" is now")
	if title := term.tmux("display", "-p", "#{pane_title}"); strings.Contains(title, "owned") {
		t.Errorf("the title became %q", title)
	}
}

func TestNothingAnswers(t *testing.T) {
	l := line(t)
	l.Sh("b", "ip route replace blackhole 10.2.0.0/24")
	l.Node("b").StopDaemon()
	out := run(l, "--format=json", "-c2", "-w0.1", far)
	if wantAll(t, out.Stdout, `"reached":false`, `"hops":[{"ttl":1,"sent":2,"received":0,"loss_percent":100,"responders":[]}]`); out.Status != 1 {
		t.Errorf("%+v", out)
	}
}

func TestProbeFlagsReachTheWire(t *testing.T) {
	l := line(t)
	var holder net.PacketConn
	l.Do("a", func() (err error) {
		holder, err = net.ListenPacket("udp", ":4001")
		return err
	})
	defer holder.Close()
	wantAll(t, run(l, "-c1", "--sport=4001", far).Stdout, "source port 4001 is in use")

	l.Sh("a", "ip address add 10.1.0.9/24 dev eth0")
	ttls := map[uint8]int{}
	for _, frame := range l.Capture("a", "eth0", func() {
		runJSON(t, l, "-n4UF", "-c2", "-f2", "-m3", "-t32", "--sport=4000", "-s10.1.0.9", "-ieth0", far, "300")
	}) {
		p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		if udp, ok := p.TransportLayer().(*layers.UDP); ok {
			ip := p.NetworkLayer().(*layers.IPv4)
			if got := fmt.Sprintf("%s %d %d %d %d %s", ip.SrcIP, udp.SrcPort, udp.DstPort, ip.TOS, ip.Length, ip.Flags); got != "10.1.0.9 4000 53 32 300 DF" {
				t.Error(got)
			}
			ttls[ip.TTL]++
		}
	}
	if diff := cmp.Diff(map[uint8]int{2: 2, 3: 2}, ttls); diff != "" {
		t.Error(diff)
	}
}

func TestASesAndPlacesComeFromADatabase(t *testing.T) {
	l, file := line(t), filepath.Join(t.TempDir(), "lab.mmdb")
	tree, err := mmdbwriter.New(mmdbwriter.Options{DatabaseType: "lab", IncludeReservedNetworks: true})
	if err != nil {
		t.Fatal(err)
	}
	var database bytes.Buffer
	inserted := tree.Insert(&net.IPNet{IP: net.IP{10, 2, 0, 0}, Mask: net.CIDRMask(24, 32)}, mmdbtype.Map{
		"autonomous_system_number":       mmdbtype.Uint32(64496),
		"autonomous_system_organization": mmdbtype.String("Example\x1b[2J"),
		"country":                        mmdbtype.Map{"iso_code": mmdbtype.String("NO")},
	})
	_, err = tree.WriteTo(&database)
	if err := errors.Join(inserted, err, os.WriteFile(file, database.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	wantAll(t, run(l, "-nc1", "--mmdb", file, far).Stdout, "4 AS64496 10.2.0.2", `Example\x1b[2J  NO`)
	if r := runJSON(t, l, "-c1", "--mmdb", file, far).Hops[3].Responders[0]; r.AS.Number != 64496 || r.Place.Country != "NO" {
		t.Errorf("%+v", r)
	}
}

func TestANATIsFoundOnce(t *testing.T) {
	l := line(t)
	l.Sh("e", "ip route add 10.3.0.0/24 via 10.5.0.1")
	l.Sh("b", `nft 'add table ip t; add chain ip t c { type nat hook postrouting priority 100; }; add rule ip t c oifname swp2 masquerade'`)
	if r := runJSON(t, l, far); r.Loss > 0 || len(r.Findings) != 1 || r.Findings[0].Kind != trace.NAT || len(r.Events) != 1 {
		t.Errorf("%+v", r)
	}
}

func TestATokenIsProvedInEveryRound(t *testing.T) {
	l, key := line(t), filepath.Join(t.TempDir(), "noc.key")
	l.Run("a", labtest.Program, "keygen", key)
	l.Serve("b", fmt.Sprintf("[[rule]]\nfrom = [\"10.0.0.0/8\"]\nreveal = [\"node\"]\ntoken_file = %q", key))
	for want, args := range map[string][]string{"": {far}, "b": {"--token-file", key, far}} {
		if r := runJSON(t, l, args...).Hops[0].Responders; len(r) != 1 || r[0].Received != 10 || r[0].Extensions.Node.Name.String() != want {
			t.Errorf("%v: %+v", args, r)
		}
	}
}

func TestWrongCalls(t *testing.T) {
	l := line(t)
	for args, want := range map[string]string{
		"":                          "name a host",
		far + " nowhere.invalid":    "cannot resolve",
		strings.Repeat(far+" ", 65): "up to 64 hosts",
		"--interval 0 " + far:       "from 0.01 to 86400",
		"--interval soon " + far:    "from 0.01 to 86400",
		"-c -1 " + far:              "-c must be",
		"-i 0.2 " + far:             "--interval 0.2",
		"-q 3 " + far:               "watch has no -q",
		"--mtu " + far:              "watch has no --mtu",
		"--format dot " + far:       "expected one of text, json",
		"--multipath -I " + far:     "needs UDP or TCP",
		"--mmdb /no/file " + far:    "--mmdb",
		"-F " + far + " 9000":       "does not fit the local link",
		"nowhere.invalid":           "cannot resolve",
		"--report -c1 192.0.2.77":   "network is unreachable",
	} {
		if out := run(l, strings.Fields(args)...); out.Status != 2 || out.Stdout != "" || !strings.Contains(out.Stderr, want) {
			t.Errorf("%s: %+v", args, out)
		}
	}
}
