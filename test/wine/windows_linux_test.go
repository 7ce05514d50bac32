package wine_test

import (
	"slices"
	"strings"
	"testing"
)

func TestWhatWindowsCannotDoGetsOneLine(t *testing.T) {
	t.Parallel()
	// Linux then refuses Wine's server, and Wine gives the error that Windows gives a plain user.
	b := start(t, "diamond", "setpriv", "--bounding-set=-net_raw", "--inh-caps=-net_raw")
	b.Sh("a", "echo 1 0 >/proc/sys/net/ipv4/ping_group_range")
	for command, want := range map[string]string{
		"trace " + target4:                   "Run as administrator",
		"trace -I " + target6:                "Run as administrator",
		"watch --report " + target4:          "Run as administrator",
		"probe --name swp1 10.1.0.2":         "Run as administrator",
		"trace -T " + target4:                "use udp or icmp probes",
		"trace --tos 184 " + target4:         "traffic class",
		"trace --fwmark 1 " + target4:        "only Linux has firewall marks",
		"trace --interface Wi-Fi " + target4: `interface "Wi-Fi"`,
	} {
		out := b.windows(strings.Fields(command)...)
		if out.Status != 2 || out.Stdout != "" || strings.Count(out.Stderr, "\n") != 1 || !strings.Contains(out.Stderr, want) {
			t.Errorf("%s: %+v", command, out)
		}
	}
}

func TestSilenceNamesTheFirewall(t *testing.T) {
	t.Parallel()
	b := start(t, "diamond")
	b.Sh("a", `nft 'add table inet windows; add chain inet windows in { type filter hook input priority 0; }
		add rule inet windows in icmp type != echo-reply drop
		add rule inet windows in icmpv6 type { time-exceeded, destination-unreachable } drop'`)
	for command, want := range map[string]string{
		"trace -I " + target4:            "ICMPv4",
		"trace " + target6:               "ICMPv6",
		"watch --report -c 1 " + target4: "ICMPv4",
	} {
		out := b.windows(strings.Fields(command + " -n -m 4 -w 0.3")...)
		if strings.Count(out.Stderr, "\n") != 1 || !strings.Contains(out.Stderr, "Windows Firewall") || !strings.Contains(out.Stderr, "-Action Allow -Protocol "+want) {
			t.Errorf("%s: %+v", command, out)
		}
	}
	if out := b.windows("trace", "-n", "-I", "-w", "20,0,0", "10.1.0.2"); out.Status != 0 || out.Stderr != "" {
		t.Errorf("a target on the link needs no router: %+v", out)
	}
}

// Wine's console passes escape sequences on, but counts them as text when it wraps a
// line. So this shows colour, drawing and keys, and not the screen's layout.
func TestConsoleHasColourAndALiveScreen(t *testing.T) {
	t.Parallel()
	b := start(t, "diamond")
	tmux := func(args string, more ...string) []string {
		return slices.Concat(strings.Fields("-u -f /dev/null -S /run/tmux "+args), more)
	}
	b.background("tmux", tmux("-D")...)
	b.await("status", "tmux", tmux("-N show-options -g")...)
	const script = `"$@" trace -n 10.2.0.2; read -r _; "$@" watch -n 10.2.0.2; echo "status $?"; read -r _`
	b.Run("a", "tmux", tmux("-N new-session -d -x 250 -y 50", slices.Concat([]string{"sh", "-c", script, "sh", "env", "NO_COLOR="}, b.inWine)...)...)
	b.await("\x1b\\[32m.*reached at hop 4", "tmux", tmux("-N capture-pane -p -e")...)
	b.Run("a", "tmux", tmux("-N send-keys Enter")...)
	b.await(`(?s)parallel paths.*quit`, "tmux", tmux("-N capture-pane -p")...)
	b.Run("a", "tmux", tmux("-N send-keys q")...)
	b.await(`(?s)Router.*Loss.*status 0`, "tmux", tmux("-N capture-pane -p")...)
}
