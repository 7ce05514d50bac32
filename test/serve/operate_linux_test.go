package serve_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

const withMetrics = "[metrics]\nlisten = '127.0.0.1:9837'\n"

// scrape returns the daemon's metrics on b, by name and labels.
func scrape(t testing.TB, l *labtest.Lab, port string) map[string]float64 {
	t.Helper()
	var conn net.Conn
	l.Do("b", func() (err error) { conn, err = net.Dial("tcp", "127.0.0.1:"+port); return err })
	defer conn.Close()
	_, _ = fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	metrics := map[string]float64{}
	for lines := bufio.NewScanner(response.Body); lines.Scan(); {
		if name, value, _ := strings.Cut(lines.Text(), " "); name != "#" {
			metrics[name], _ = strconv.ParseFloat(value, 64)
		}
	}
	return metrics
}

func TestMetrics(t *testing.T) {
	l := diamond(t)
	d := l.Serve("b", open+withMetrics+"[probe]\nenabled = true\n")
	first(t, l, targets[0])
	first(t, l, targets[1])
	first(t, l, "10.9.0.1")
	l.Run("a", labtest.Program, "probe", "-c1", "-i1", "--name", "lo", "10.1.0.2")
	got := scrape(t, l, "9837")
	for name, want := range map[string]float64{
		`whichhop_replies_total{kind="expired",reply="extended"}`:        2,
		`whichhop_replies_total{kind="error",reply="extended"}`:          1,
		`whichhop_unanswered_total{kind="probe",reason="query_refused"}`: 1,
		`whichhop_unanswered_total{kind="expired",reason="limited"}`:     0,
		"whichhop_config_last_reload_successful":                         1,
	} {
		if value, ok := got[name]; !ok || value != want {
			t.Errorf("%s is %v (%t), want %v", name, value, ok, want)
		}
	}
	for _, c := range []struct {
		listen, logs, port string
		successful         float64
	}{{"192.0.2.1:9838", "reload failed", "9837", 0}, {":9838", "reloaded", "9838", 1}} {
		if err := d.Configure(open + "[metrics]\nlisten = '" + c.listen + "'"); err != nil {
			t.Fatal(err)
		}
		signal(t, d, syscall.SIGHUP, c.logs)
		if got := scrape(t, l, c.port)["whichhop_config_last_reload_successful"]; got != c.successful {
			t.Errorf("after %q the gauge is %v", c.logs, got)
		}
	}
}

func writeFile(t *testing.T, dir, name, content string) string {
	t.Helper()
	name = filepath.Join(dir, name)
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func TestExplainAgreesWithTheDaemon(t *testing.T) {
	l := diamond(t)
	dir := t.TempDir()
	key := filepath.Join(dir, "noc.key")
	l.Run("a", labtest.Program, "keygen", key)
	config := everyone + "token_file = '" + key + "'\nreveal = ['next-hop']\n" + everyone + "interfaces = ['swp2']\n" + everything +
		"[[rule]]\nfrom = ['10.1.0.1']\nreveal = ['node']\nfields = ['name']\n[probe]\nenabled = true\ninterfaces = ['*']\nby_name = ['10.0.0.0/8']"
	l.Serve("b", config)
	file := writeFile(t, dir, "whichhop.toml", config)
	for _, c := range []struct {
		source, target, shown string
		flags                 []string
		status                int
		says                  string
	}{
		{"10.1.0.1", "10.3.0.2", "{node:{name:b}}", nil, 0, `rule 1 (line 1) does not match: it needs its token (see --token-file)
rule 2 (line 5) does not match: it needs one of its interfaces (see --interface)
rule 3 (line 9) matches
10.1.0.1 is shown: node
with the fields: name
PROBE queries allowed: name
`},
		{"10.1.0.1", "10.3.0.2", "{next_hop:{address:10.3.0.2}}", []string{"--token-file", key}, 0, "rule 1 (line 1) matches\n10.1.0.1 is shown: next-hop\n"},
		{"fd00:1::1", "fd00:3::2", "{}", nil, 1, "no rule matches"},
	} {
		out := l.Run("a", labtest.Program, append([]string{"explain", "--config", file, "-i", "swp1", c.source}, c.flags...)...)
		shown := text(t, l.Trace("a", append(c.flags, "-q1", "-m1", c.target)...).Hops[0].Responders[0].Extensions)
		if out.Status != c.status || !strings.Contains(out.Stdout, c.says) || shown != c.shown {
			t.Errorf("%s %v: the daemon showed %s, and explain said %+v", c.source, c.flags, shown, out)
		}
	}
}

func TestCheckWarnsAndSucceeds(t *testing.T) {
	t.Parallel()
	var stdout, stderr strings.Builder
	cmd := exec.Command(labtest.Program, "serve", "--check", "--config", writeFile(t, t.TempDir(), "c.toml", everyone+everything+everyone+everything))
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil || !strings.Contains(stdout.String(), "valid") || !strings.Contains(stderr.String(), "c.toml: warning: rule 2 (line 4) never applies") {
		t.Errorf("%v: %q, %q", err, &stdout, &stderr)
	}
}

func TestDoctor(t *testing.T) {
	l := diamond(t)
	file := writeFile(t, t.TempDir(), "whichhop.toml", everyone+"interfaces = ['eth*']\n"+everything+"[probe]\nenabled = true\n")
	faults := func(status int, args ...string) (names []string) {
		t.Helper()
		out := l.Run("b", args[0], append(args[1:], "--format", "json")...)
		for line := range strings.Lines(out.Stdout) {
			var c struct{ Check, Status, Mend string }
			if err := json.Unmarshal([]byte(line), &c); err != nil || (c.Status == "ok") != (c.Mend == "") {
				t.Errorf("%s: %v", line, err)
			}
			if c.Status != "ok" {
				names = append(names, c.Check)
			}
		}
		if out.Status != status {
			t.Errorf("%v: %+v", args, out)
		}
		return names
	}
	expect := func(got []string, want string) {
		t.Helper()
		if strings.Join(got, " ") != want {
			t.Errorf("faults %q, want %q", got, want)
		}
	}
	expect(faults(0, labtest.Program, "doctor"), "")
	expectExtended(t, l, true, "after a check")
	l.Node("b").StopDaemon()
	expect(faults(0, labtest.Program, "doctor", "--user", "root"), "")
	expect(faults(1, "setpriv", "--reuid=65534", labtest.Program, "doctor"), "cap_net_raw cap_net_admin")
	l.Sh("b", `ip rule add fwmark 7 table 7; echo 1 >/proc/sys/net/ipv4/icmp_echo_enable_probe
		nft 'add table inet f; add chain inet f c { type filter hook output priority 0; policy drop; ct state related accept; }'`)
	expect(faults(0, labtest.Program, "doctor", "--user", "0", "--config", file), "marks firewall kernel-probe setting rule")
	if tables := l.Sh("b", "nft list tables"); tables != "table inet f\n" {
		t.Errorf("left behind: %s", tables)
	}
}

func TestSystemdAndJSONLogs(t *testing.T) {
	l := diamond(t)
	l.Node("b").StopDaemon()
	dir := t.TempDir()
	manager, err := net.ListenPacket("unixgram", filepath.Join(dir, "notify"))
	if err != nil {
		t.Fatal(err)
	}
	defer manager.Close()
	var log strings.Builder
	cmd := exec.Command(labtest.Program, "serve", "--log-format", "json", "--config", writeFile(t, dir, "whichhop.toml", open))
	cmd.Env, cmd.Stderr = []string{"NOTIFY_SOCKET=" + manager.LocalAddr().String()}, &log
	if err := l.Node("b").Start(cmd); err != nil {
		t.Fatal(err)
	}
	_ = manager.SetDeadline(time.Now().Add(time.Minute))
	for _, want := range []string{"READY=1", "WATCHDOG=1"} {
		for b, n := make([]byte, 64), 0; string(b[:n]) != want; {
			if n, _, err = manager.ReadFrom(b); err != nil {
				t.Fatalf("systemd did not hear %q: %v", want, err)
			}
		}
		expectExtended(t, l, true, want)
	}
	if _ = cmd.Process.Signal(syscall.SIGTERM); cmd.Wait() != nil {
		t.Error(cmd.ProcessState)
	}
	if !regexp.MustCompile(`^\{.*"msg":"ready".*\}\n\{.*"msg":"counters","expired_answered":4,"expired_received":4\}\n$`).MatchString(log.String()) {
		t.Error(log.String())
	}
}

func TestWarningsAreRateLimited(t *testing.T) {
	l := diamond(t)
	l.Sh("b", "ip rule add to 10.1.0.1 prohibit") // no reply can be sent
	begun := time.Now()
	l.Do("a", func() error {
		_, err := trace.Run(t.Context(), diamondTarget, trace.Options{MaxTTL: 1, Queries: 10, Wait: 100 * time.Millisecond})
		return err
	})
	l.Settle("b")
	log := l.Node("b").Daemon().Log()
	if n := strings.Count(log, "cannot reply"); n == 0 || n > 1+int(time.Since(begun)/(5*time.Second)) || !strings.Contains(log, "expired_failed=") {
		t.Error(log)
	}
}
