package watch_test

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/view/watch"
)

func TestSeveralHostsOnOneScreen(t *testing.T) {
	l := line(t)
	l.Sh("b", "ip route add prohibit 10.2.0.9")
	term := open(t, l, colour, far, "10.2.0.9", "192.0.2.1")
	term.await(`^> +1 10.2.0.2 +no loss( +[\d.]+){3} [▁-▇]+$`, `^ +2 10.2.0.9 +(not reached|OUTAGE)`, `^ +3 192.0.2.1 +send to 192.0.2.1`,
		`^watch 10.2.0.2 `, `2 c +swp1 -> swp2 +0%`, `←→ host`)
	term.press("Right")
	term.await(`^> +2 10.2.0.9`, `^watch 10.2.0.9 `)
	term.tmux("resize-window", "-x80", "-y60")
	term.press("q")
	term.await(`^watch 10.2.0.2 `, `^watch 10.2.0.9 `, `network is unreachable\nstatus 2, modes kept`)
}

func TestCSVOfAListOfHosts(t *testing.T) {
	l := line(t)
	list := filepath.Join(t.TempDir(), "hosts.csv")
	if err := os.WriteFile(list, []byte("host,ip\nfar,10.2.0.2\nnear,10.1.0.2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	out := run(l, "--csv", "-c3", "--targets", list)
	records, err := csv.NewReader(strings.NewReader(out.Stdout)).ReadAll()
	if err != nil || out.Status != 0 {
		t.Fatalf("%v: %+v", err, out)
	}
	var got []string
	for _, record := range records[1:] {
		cell := func(column string) string { return record[slices.Index(records[0], column)] }
		got = append(got, strings.Join([]string{cell("target"), cell("source_name"), cell("ttl"), cell("address"), cell("received"), cell("loss_percent")}, " "))
		if cell("stddev_ms") == "" || cell("started") == "" || cell("ttl") == "2" && cell("outgoing") != "swp2" {
			t.Error(record)
		}
	}
	want := []string{"far a 1 10.1.0.2 3 0", "far a 2 10.3.0.2 3 0", "far a 3 10.5.0.2 3 0", "far a 4 10.2.0.2 3 0", "near a 1 10.1.0.2 3 0"}
	if !slices.Equal(got, want) {
		t.Errorf("%q", got)
	}
}

func TestRoundsAreStreamedAsTheyEnd(t *testing.T) {
	l := line(t)
	cmd := exec.CommandContext(t.Context(), labtest.Program, slices.Concat(brisk, []string{"--format", "jsonl", far})...)
	out, _ := cmd.StdoutPipe()
	if err := l.Node("a").Start(cmd); err != nil {
		t.Fatal(err)
	}
	lines, rounds, outages := bufio.NewScanner(out), 0, 0
	readUntil := func(done func(watch.Line) bool) {
		for lines.Scan() {
			var round watch.Line
			if err := json.Unmarshal(lines.Bytes(), &round); err != nil {
				t.Fatal(err)
			}
			if !round.Round.Corrected {
				if rounds++; round.Round.Number != rounds || round.Started.IsZero() || round.Source.Name != "a" || round.Target.Name != far {
					t.Fatalf("as round %d: %s", rounds, lines.Text())
				}
			}
			for _, e := range round.Round.Events {
				if e.Kind == watch.Outage {
					outages++
				}
			}
			if done(round) {
				return
			}
		}
		t.Fatal("the stream ended")
	}
	readUntil(func(r watch.Line) bool { return r.Reached && rounds > 10 })
	shown := l.Run("a", "sh", "-c", `printf %s "$1" | "$0" show -`, labtest.Program, lines.Text())
	if !strings.Contains(shown.Stdout, "reached at hop 4") || shown.Stderr != "" {
		t.Errorf("%+v", shown)
	}
	l.Sh("e", "ip route add blackhole 10.2.0.2")
	readUntil(func(watch.Line) bool { return outages > 0 })
	last := rounds + 3
	readUntil(func(watch.Line) bool { return rounds == last })
	if err := cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	for lines.Scan() {
		if !json.Valid(lines.Bytes()) {
			t.Errorf("cut short: %s", lines.Text())
		}
	}
	if err := cmd.Wait(); err != nil || outages != 1 {
		t.Errorf("%v, after %d outages", err, outages)
	}
}
