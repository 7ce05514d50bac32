package watch_test

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestScreenShowsEveryRouterOfAClos(t *testing.T) {
	term := open(t, start(t, "clos"), colour, "--multipath", far)
	const figures = ` .* 0%( +[\d.]+){4,} [▁-▇]+$`
	term.await(`^watch 10.2.0.2 by udp every 0.05s, \d+ flows +no loss`, `Loss .*Last +Mean .*Worst StDev Latency`,
		`^> +1 leaf-1 +swp1 -> swp2–3`+figures, `^ +2 spine-1`+figures, `^ {5}spine-2`+figures, `^ +3 core-1 +swp1–2 -> swp3–4`+figures, `^ {5}core-2`+figures, `^ {5}core-3`+figures,
		`^ +4 spine-3`+figures, `^ {5}spine-4`+figures, `^ +5 leaf-2`+figures, `^ +6 10.2.0.2`+figures, `no path change or outage`, `q quit\n\z`)
	term.press("Down", "Enter")
	term.tmux("resize-window", "-x80", "-y60")
	details := term.await(`Hop 2: spine-1`, `incoming +swp1 +10.3.0.2 +index \d+ +mtu 1500`, `path 3 +swp4 .* next hop 10.7.0.2`, `\A(.*\n){59}.*esc back`)
	if strings.Count(details, "path 3 ") != 1 {
		t.Errorf("the router's list is not given once:\n%s", details)
	}
}

func TestScreenNamesTheFaultBeneathATunnel(t *testing.T) {
	term := open(t, start(t, "broken-overlay"), colour, far)
	term.await(`not reached`, `2 underlay 192.0.2.6 !H`, `^! in the tunnel from head: underlay node 192.0.2.6`)
	term.press("q")
	term.await(`status 1, modes kept`)
}

func TestKeys(t *testing.T) {
	l := line(t)
	l.Sh("a", "echo 10.2.0.2 far.example >>/etc/hosts") // the node's own copy
	term := open(t, l, colour, "-n", far)
	term.await(`4 10.2.0.2 `, `DNS is off`)
	term.press("n")
	term.await(`4 far.example`, `DNS is on`)
	term.press("n", "?")
	term.await(`pause or resume`, `DNS is off`)
	term.press("?")
	term.await(`4 10.2.0.2 `)

	// While this watch is paused, another does ten rounds, and none of ours is sent.
	term.awaitRounds(10)
	term.press("p")
	term.await(`PAUSED`, `p resume`)
	runJSON(t, l, far)
	term.press("r")
	term.await(`PAUSED +probing`, `^> +1 b .*[a-z\d] *$`)
	if frames := l.Capture("a", "eth0", func() { runJSON(t, l, "-I", far) }); len(sourcePorts(frames)) > 0 {
		t.Error("probes were sent during a pause")
	}
	term.await(`PAUSED +probing`)
	term.press("p")
	term.await(`no loss in`, `p pause`)
}

func TestScreenFollowsAResize(t *testing.T) {
	term := open(t, line(t), colour, far)
	term.await(`^watch.{60,}rounds$`, `\A(.*\n){23}.*q quit\n\z`)
	term.tmux("resize-window", "-x140", "-y40")
	term.await(`^watch.{120,}rounds$`, `1 b +10.1.0.2 +swp1 -> swp2 +0%`, `\A(.*\n){39}.*q quit\n\z`)
	term.tmux("resize-window", "-x50", "-y12")
	term.await(`^ Hop Router +Loss +Mean Latency$`, `4 10.2.0.2 +0%`, `\A(.*\n){11}.*q quit\n\z`)
}

func TestNoColor(t *testing.T) {
	l := line(t)
	for env, want := range map[string]bool{colour: true, "NO_COLOR=1": false} {
		term := open(t, l, env, far)
		for _, step := range []struct{ key, shows string }{{"Home", `no loss`}, {"q", `modes kept`}} {
			term.press(step.key)
			term.await(step.shows)
			if got := term.tmux("capture-pane", "-p", "-e"); strings.Contains(got, "\x1b[") != want {
				t.Errorf("with %s: %q", env, got)
			}
		}
	}
}

func TestLeavingPrintsTheReportAndRestoresTheTerminal(t *testing.T) {
	l := line(t)
	ctrlC := func(term *terminal) { term.press("C-c") }
	for name, leave := range map[string]func(*terminal){
		"Ctrl-C": ctrlC,
		"SIGTERM": func(term *terminal) {
			text, _ := os.ReadFile(filepath.Join(term.dir, "pid"))
			pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
			if err != nil || syscall.Kill(pid, syscall.SIGTERM) != nil {
				t.Fatalf("cannot end process %q", text)
			}
		},
	} {
		term := open(t, l, colour, far)
		term.awaitRounds(3)
		leave(term)
		term.await(`\Aearlier output\nwatch 10.2.0.2`, `^ +2 c +10.3.0.2 +0%`, `^no loss in \d+ rounds\nstatus 0, modes kept`)
		if got := term.tmux("display", "-p", "#{alternate_on} #{cursor_flag} #{wrap_flag} #{mouse_any_flag}"); got != "0 1 1 0\n" {
			t.Errorf("after %s, the alternate screen, cursor, wrapping and mouse are %s", name, got)
		}
	}

	open(t, l, colour, "-c3", far).await(`\Aearlier output\n`, `^no loss in 3 rounds\nstatus 0, modes kept`)
	open(t, l, colour, "192.0.2.1").await(`\Aearlier output\nwhichhop: send to 192.0.2.1: network is unreachable\nstatus 2, modes kept`)

	// With no screen to watch, the target's own counter shows that rounds are done.
	l.Sh("f", `nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c udp dport 4000 counter'`)
	term := open(t, l, colour, "--format=json", "-c0", "-p4000", "-f4", far)
	term.until("probes", func() bool { return regexp.MustCompile(`packets \d\d`).MatchString(l.Sh("f", "nft list ruleset")) })
	ctrlC(term)
	term.await(`"reached":true`, `status 0, modes kept`)
}

func TestAHangingResolverHoldsNothingUp(t *testing.T) {
	l := line(t)
	var server net.PacketConn
	l.Do("a", func() (err error) {
		server, err = net.ListenPacket("udp", "127.0.0.1:53")
		return err
	})
	defer server.Close()
	term := open(t, l, colour, "-A", far)
	_ = server.SetReadDeadline(time.Now().Add(time.Minute)) // fails only once closed
	for asked, query := "", make([]byte, 512); !strings.Contains(asked, "in-addr") || !strings.Contains(asked, "cymru"); {
		n, _, err := server.ReadFrom(query)
		if err != nil {
			t.Fatal(err)
		}
		asked += string(query[:n])
	}
	term.await(`no loss in \d\d+ rounds`, `4 10.2.0.2 +0%( +[\d.]+){3}`)
	term.press("C-c")
	term.await(`status 0, modes kept`)
}

func TestPathChangesAndOutagesAreLogged(t *testing.T) {
	l := line(t)
	term := open(t, l, colour, far)
	term.await(`2 c .* 0%`)
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.4.0.2")
	term.await(`2 d .* 0%`, `^ +c .*former path`, `^\d\d:\d\d:\d\d path changed at hop`)
	l.Sh("e", "ip route add blackhole 10.2.0.2")
	term.await(`OUTAGE`, `outage: probes get as far as hop 2, d`, `×$`)
	l.Sh("e", "ip route del blackhole 10.2.0.2")
	term.press("l")
	term.await(`Findings and log`, `outage over after [\d.]+s`, `^watch .* {3}[\d.]+% loss`)
}

func TestTheLocalLinkGoesDown(t *testing.T) {
	l := line(t)
	term := open(t, l, colour, far)
	term.awaitRounds(5)
	l.Sh("a", "ip link set eth0 down")
	term.await(`OUTAGE`, `cannot send: network is unreachable`, `outage: no hop answers`)
	l.Sh("a", "ip link set eth0 up; ip route add 10.0.0.0/8 via 10.1.0.2")
	screen := term.await(`outage over`, `1 b .* [1-9][\d.]+% .*[▁-▇]$`, `4 10.2.0.2 .* [1-9][\d.]+% .*[▁-▇]$`)
	if strings.Contains(screen, "rate-limited") || strings.Contains(screen, "path changed") {
		t.Error(screen)
	}
}
